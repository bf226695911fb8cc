# shellcheck shell=bash
# What install and build-deb share.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
profile=release
artefacts=

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Prints the comment at the top of the script.
usage() {
    sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
}

# Sets the variable behind each "--name VALUE" or "--name=VALUE". The names come before "--".
parse_options() {
    local names=" " name value
    while [[ $1 != -- ]]; do
        names+="$1 "
        shift
    done
    shift
    while (($#)); do
        name=${1%%=*}
        if [[ $name == -h || $name == --help ]]; then
            usage
            exit
        fi
        [[ $name == --* && $names == *" ${name#--} "* ]] || fail "there is no option ${1@Q}; try --help"
        if [[ $1 == *=* ]]; then
            value=${1#*=}
        else
            shift
            value=${1-}
        fi
        [[ $value ]] || fail "$name needs a value; try --help"
        printf -v "${name#--}" %s "$value"
        shift
    done
}

# Builds with $profile and sets $artefacts, unless that names what has been built already.
build() {
    [[ -z $artefacts ]] || return 0
    command -v cargo >/dev/null || fail "cargo is not on PATH; install Rust first, and do not use sudo"
    local target=${CARGO_TARGET_DIR:-$checkout/target}
    cargo build --manifest-path "$checkout/Cargo.toml" --target-dir "$target" --locked --workspace \
        --profile "$profile"
    case $profile in
        dev | test) artefacts=$target/debug ;;
        *) artefacts=$target/$profile ;;
    esac
}

# Prints the path of an artefact. `cargo test` leaves the libraries in deps/.
artefact() {
    local path
    for path in "$artefacts/deps/$1" "$artefacts/$1"; do
        [[ ! -f $path ]] || { echo "$path" && return; }
    done
    fail "there is no $1 in ${artefacts@Q}; build the whole workspace, or leave out --artefacts"
}

version() {
    "$(artefact mbcfctl)" --version | cut -d ' ' -f 2
}

# Lays the product out under the directory $1, as it is to lie under the prefix $2 with its
# libraries in $2/$3.
stage() {
    local root=$1 prefix=$2 libdir=$3 name path number
    local -A places=(
        [mbcfctl]=bin [mbcfd]=bin [libmbcf.so]=$libdir [libmbcf.a]=$libdir
        # Not where Debian's libfabric looks unasked, so MPI uses MBCF only when told to.
        [libmbcf_fi.so]=lib/libfabric [libmbcf_ompi.so]=lib/libfabric
    )
    for name in "${!places[@]}"; do
        path=$(artefact "$name")
        install -D -m 644 -t "$root/${places[$name]}" "$path"
    done
    chmod 755 "$root"/bin/*
    # Programs ask for the soname. The linker asks for the plain name, as do programs linked against 0.1.0.
    mv "$root/$libdir/libmbcf.so" "$root/$libdir/libmbcf.so.1"
    ln -s libmbcf.so.1 "$root/$libdir/libmbcf.so"
    install -D -m 644 -t "$root/include" "$checkout"/bindings/c/include/*.h
    "$checkout/packet-captures/bundle" | install -D -m 644 /dev/stdin "$root/$libdir/wireshark/plugins/mbcf.lua"
    install -D -m 644 -t "$root/share/doc/mbcf" "$checkout"/docs/*.md
    install -D -m 644 -t "$root/lib/sysctl.d" "$checkout/packaging/30-mbcf.conf"
    install -D -m 644 -t "$root/share/mbcf" "$checkout/packaging/mbcfd.toml"

    mkdir -p "$root"/{"$libdir/pkgconfig",lib/systemd/system} \
        "$root"/share/{bash-completion/completions,zsh/site-functions,fish/vendor_completions.d}
    number=$(version)
    for path in "$libdir/pkgconfig/mbcf.pc" lib/systemd/system/mbcfd.service; do
        sed -e "s|@prefix@|$prefix|; s|@libdir@|$libdir|; s|@version@|$number|" \
            "$checkout/packaging/${path##*/}.in" >"$root/$path"
    done
    "$root/bin/mbcfctl" man "$root/share/man"
    for name in mbcfctl mbcfd; do
        "$root/bin/mbcfctl" completions bash "$name" >"$root/share/bash-completion/completions/$name"
        "$root/bin/mbcfctl" completions zsh "$name" >"$root/share/zsh/site-functions/_$name"
        "$root/bin/mbcfctl" completions fish "$name" >"$root/share/fish/vendor_completions.d/$name.fish"
    done
}

# Sets $scratch to a directory that goes when the script ends. It is in the build's directory if
# possible, because staged programs are run and /tmp may forbid that.
make_scratch() {
    scratch=$(mktemp -d -p "$artefacts" 2>/dev/null || mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
}
