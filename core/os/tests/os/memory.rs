use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use mbcf_os::memory::{MapError, create, map};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::ftruncate;

use crate::support::closes_on_exec;

const LEN: usize = 2 << 20;

fn memfd(flags: MFdFlags, seals: SealFlag) -> OwnedFd {
    let fd = memfd_create("test", flags | MFdFlags::MFD_ALLOW_SEALING).unwrap();
    ftruncate(&fd, LEN as _).unwrap();
    fcntl(&fd, FcntlArg::F_ADD_SEALS(seals)).unwrap();
    fd
}

#[test]
fn both_mappings_see_the_same_bytes() {
    let (ours, fd) = create("test", 5000).unwrap();
    let theirs = map(fd.as_fd(), 5000).unwrap();
    assert!(closes_on_exec(&fd) && ftruncate(&fd, 0).is_err());
    ours.span().put(4992, &7u64).unwrap();
    drop((ours, fd));
    assert_eq!(theirs.span().source().value(4992), Some(7u64));
}

#[test]
fn memory_is_sparse_and_never_empty() {
    let (_block, fd) = create("test", 1 << 30).unwrap();
    assert_eq!(nix::sys::stat::fstat(&fd).unwrap().st_blocks, 0);
    assert!(create("test", 0).is_err() && create("test", usize::MAX).is_err());
    assert!(map(fd.as_fd(), 0).is_err());
}

#[test]
fn memory_that_could_fault_is_refused() {
    let refusal = |fd: &dyn AsFd, len| map(fd.as_fd(), len).unwrap_err();
    let (plain, shrink) = (MFdFlags::empty(), SealFlag::F_SEAL_SHRINK);
    assert!(matches!(
        refusal(&memfd(plain, SealFlag::F_SEAL_GROW), LEN),
        MapError::Unsealed
    ));
    assert!(matches!(
        refusal(&tempfile::tempfile().unwrap(), 1),
        MapError::Unsealed
    ));
    assert!(matches!(
        refusal(&memfd(MFdFlags::MFD_HUGETLB, shrink), LEN),
        MapError::HugePages
    ));
    let sealed = memfd(plain, shrink);
    assert!(matches!(
        refusal(&sealed, LEN + 1),
        MapError::TooShort { .. }
    ));

    let read_only = File::open(format!("/proc/self/fd/{}", sealed.as_raw_fd())).unwrap();
    assert!(matches!(refusal(&read_only, LEN), MapError::NotWritable));
    for seal in [SealFlag::F_SEAL_WRITE, SealFlag::F_SEAL_FUTURE_WRITE] {
        assert!(matches!(
            refusal(&memfd(plain, shrink | seal), LEN),
            MapError::NotWritable
        ));
    }
}
