//! `mbcfctl srun` and `mbcfctl env`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use mbcf_lab::Link;

use crate::job::{Job, Mpi, Printed, provider_directory};
use crate::support::{Cluster, config, eventually};

fn write(path: PathBuf, mode: u32, text: impl AsRef<[u8]>) -> PathBuf {
    fs::write(&path, text).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
    path
}

fn shell(script: &str, directory: &Path) -> String {
    let mut command = Command::new("sh");
    command
        .args(["-c", script, mbcf_tests::MBCFCTL])
        .env("MBCF_PROVIDER_DIR", directory);
    Job::start(&mut command).succeed().0
}

#[test]
fn srun_is_told_to_export_our_variables_besides_the_users() {
    let directory = tempfile::tempdir().unwrap();
    write(
        directory.path().join("srun"),
        0o755,
        "#!/bin/sh\necho \"$SLURM_EXPORT_ENV $*\"",
    );
    let srun = |inherited: &str, options: &str| {
        let path = directory.path().display();
        let script = format!(
            "PATH='{path}':$PATH SLURM_EXPORT_ENV={inherited} $0 srun {options} true --export=NONE"
        );
        let printed = shell(&script, &provider_directory());
        printed
            .split_whitespace()
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let has_ours =
        |list: &str| list.contains(",FI_PROVIDER_PATH,") && list.contains(",LD_PRELOAD,");
    assert_eq!(srun("ALL", "-n2"), ["ALL", "-n2", "true", "--export=NONE"]);
    let words = srun("NONE", "--export=HOME,A=b");
    assert!(
        has_ours(&words[0]) && !words[0].contains("NONE"),
        "{words:?}"
    );
    assert!(
        has_ours(&words[1]) && words[1].ends_with(",HOME,A=b"),
        "{words:?}"
    );
    assert_eq!(words[2..], ["true", "--export=NONE"]);
}

#[test]
fn env_gives_a_shell_the_libraries_whatever_their_directory_is_called() {
    let directory = tempfile::Builder::new()
        .prefix("it's $odd ")
        .tempdir()
        .unwrap();
    for library in ["libmbcf_fi.so", "libmbcf_ompi.so"] {
        std::os::unix::fs::symlink(
            provider_directory().join(library),
            directory.path().join(library),
        )
        .unwrap();
    }
    let script = r#"LD_PRELOAD=libm.so.6; eval "$($0 env --direct)"
        printenv FI_PROVIDER_PATH MBCF_DIRECT; grep -o 'libm.so.6\|libmbcf_ompi.so' /proc/self/maps | sort -u"#;
    let expected = format!(
        "{}\n1\nlibm.so.6\nlibmbcf_ompi.so\n",
        directory.path().display()
    );
    assert_eq!(shell(script, directory.path()), expected);
}

const NO_MEMBERS: &str = "root:x:0:\nnogroup:x:65534:\nmbcf-direct:x:4242:\n";

/// Slurm's controller on node 1 and its daemon on both nodes. They end with the lab.
struct Slurm<'a> {
    cluster: &'a Cluster,
    _services: Vec<Job>,
}

impl<'a> Slurm<'a> {
    /// `more` is added to its settings. `groups` are the controller's and the daemons' `/etc/group`.
    fn start(cluster: &'a Cluster, more: &str, groups: [&str; 2]) -> Self {
        let (directory, home) = (cluster.directory(), cluster.directory().display());
        let socket = format!("#!/bin/sh\necho export MBCF_SOCKET={home}/$SLURMD_NODENAME.sock\n");
        write(directory.join("task-prolog"), 0o755, socket);
        write(
            directory.join("munge.key"),
            0o600,
            [(); 64].map(|()| fastrand::u8(..)),
        );
        write(
            directory.join("cgroup.conf"),
            0o644,
            "CgroupPlugin=cgroup/v1\n",
        );
        let node = |node| {
            fs::create_dir(directory.join(format!("spool-node{node}"))).unwrap();
            format!("NodeName=node{node} NodeAddr={} CPUs=2\n", cluster.ip(node))
        };
        let settings = format!(
            "ClusterName=test\nSlurmctldHost=node1({})\nSlurmUser=root\nReturnToService=2\n\
             AuthInfo=socket={home}/munge\nTaskProlog={home}/task-prolog\nMailProg=/bin/true\n\
             StateSaveLocation={home}\nSlurmdSpoolDir={home}/spool-%n\nTmpFS={home}/spool-%n\n\
             SlurmctldPidFile={home}/slurmctld.pid\nSlurmdPidFile={home}/slurmd-%n.pid\n\
             ProctrackType=proctrack/linuxproc\nSlurmdParameters=config_overrides\n\
             {}{}PartitionName=all Nodes=ALL Default=YES\n{more}\n",
            cluster.ip(1),
            node(1),
            node(2)
        );
        write(directory.join("slurm.conf"), 0o644, settings);

        let mut slurm = Self {
            cluster,
            _services: Vec::new(),
        };
        let munge = "munged -Ff --socket munge --key-file munge.key --pid-file munge.pid --seed-file munge.seed";
        slurm
            ._services
            .push(Job::start(&mut slurm.command(1, munge)));
        eventually("munge listens", || directory.join("munge").exists());
        write(directory.join("controller.group"), 0o644, groups[0]);
        write(directory.join("daemon.group"), 0o644, groups[1]);
        for (node, role, service) in [
            (1, "controller", "slurmctld -D"),
            (1, "daemon", "slurmd -D -N node1"),
            (2, "daemon", "slurmd -D -N node2"),
        ] {
            let mut command = slurm.command(node, "unshare --mount sh -c");
            command.arg(format!(
                "mount --bind {role}.group /etc/group && exec {service}"
            ));
            slurm._services.push(Job::start(&mut command));
        }
        eventually("both nodes are idle", || {
            slurm.command(1, "sinfo -ho %D%t").output().unwrap().stdout == b"2idle\n"
        });
        slurm
    }

    fn command(&self, node: u16, words: &str) -> Command {
        let (mut words, directory) = (words.split(' '), self.cluster.directory());
        let mut command = self.cluster.command(node, words.next().unwrap());
        command
            .args(words)
            .current_dir(directory)
            .env("SLURM_CONF", directory.join("slurm.conf"));
        command
    }
}

#[test]
#[ignore = "it needs root, and Debian's slurmctld, slurmd, slurm-client and munge"]
fn both_mpis_run_under_slurm_with_nothing_exported() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let slurm = Slurm::start(&cluster, "", [NO_MEMBERS; 2]);
    for (mpi, interface) in [(Mpi::debian as fn() -> Mpi, "pmix"), (Mpi::mpich, "pmi2")] {
        let mpi = mpi();
        let (program, provider) = (mpi.build("mpicc", "mended.c"), provider_directory());
        let (mbcfctl, job) = (
            mbcf_tests::MBCFCTL,
            format!("--mpi={interface} -N2 -n2 {}", program.display()),
        );
        let options = format!("--counters --provider-dir {}", provider.display());
        for launch in [
            format!("{mbcfctl} srun {options} {job}"),
            format!("eval \"$({mbcfctl} env {options})\"; srun {job}"),
        ] {
            write(
                cluster.directory().join("job"),
                0o755,
                format!("#!/bin/sh\n{launch}\n"),
            );
            let (status, _) =
                Job::start(&mut slurm.command(1, "sbatch --wait --export=NONE -N2 -o job.out job"))
                    .end();
            let printed = Printed(fs::read_to_string(cluster.directory().join("job.out")).unwrap());
            let used_lanes = [1, 2].map(|node| printed.total(Some(node), "lane_frames") > 0);
            assert!(
                status.success() && used_lanes == [true; 2],
                "{launch}: {}",
                printed.0
            );
        }
    }
}

#[test]
#[ignore = "it needs root, and Debian's slurmctld, slurmd, slurm-client and munge"]
fn the_controllers_groups_grant_lanes_unless_the_nodes_are_told_to_use_their_own() {
    let member = &*NO_MEMBERS.replace("4242:", "4242:nobody");
    let renumbered = &*member.replace("4242", "4243");
    let own_groups = "LaunchParameters=disable_send_gids";
    for (setting, groups, is_allowed) in [
        ("", [NO_MEMBERS, member], false),
        ("", [renumbered, member], false),
        ("", [member, NO_MEMBERS], true),
        (own_groups, [NO_MEMBERS, member], true),
    ] {
        let cluster =
            Cluster::start(config(Link::Ethernet).daemon_args(["--direct-group", "4242"]));
        // Another user may be able to reach neither the build directory nor the lab's.
        fs::copy(mbcf_tests::MBCFCTL, cluster.directory().join("copy")).unwrap();
        fs::set_permissions(cluster.directory(), Permissions::from_mode(0o755)).unwrap();
        let slurm = Slurm::start(&cluster, setting, groups);
        let job =
            "setpriv --reuid=nobody --regid=65534 --clear-groups srun -N2 ./copy status --json";
        let printed = Job::start(&mut slurm.command(1, job)).succeed().0;
        let verdict = format!("\"direct_allowed\": {is_allowed}");
        let count = printed.matches(&verdict).count();
        assert_eq!(count, 2, "{setting} {groups:?}: {printed}");
    }
}
