//! The variables that put a rank on MBCF.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use anyhow::Result;
use mbcf_proto::attach::SOCKET_VARIABLE;

use super::launcher::{Family, Variables};
use super::{provider, report};

/// They leave no other network, so a rank that cannot use MBCF stops with an error. Both MPIs get
/// all of them, in case the program was built for the other.
const MBCF: &[(&str, &str)] = &[
    ("FI_PROVIDER", "mbcf"),
    ("MPIR_CVAR_CH4_NETMOD", "ofi"),
    // A direct lane's engine serves only the windows whose keys the provider chose.
    ("MPIR_CVAR_CH4_OFI_ENABLE_MR_PROV_KEY", "1"),
    ("MPIR_CVAR_CH4_OFI_ENABLE_MR_ALLOCATED", "1"),
    // These five are right for every program. The preloaded library knows them by their values,
    // and puts faster ones in their place.
    ("OMPI_MCA_pml", "^cm,ucx"),
    ("OMPI_MCA_btl", "self,vader,ofi"),
    ("OMPI_MCA_btl_ofi_mode", "2"),
    ("OMPI_MCA_osc", "^ucx"),
    ("OMPI_MCA_osc_rdma_priority", "5"),
    ("OMPI_MCA_mtl", "ofi"),
    ("OMPI_MCA_mtl_ofi_provider_include", "mbcf"),
    ("OMPI_MCA_osc_rdma_btls", "ofi"),
    // OpenSHMEM has only UCX, which would find a network by itself.
    ("OMPI_MCA_spml", "^ucx"),
];

/// The fastest way that each MPI has over TCP.
pub(super) fn tcp(family: Family) -> Variables {
    owned(match family {
        Family::Mpich => &[("MPIR_CVAR_CH4_NETMOD", "ofi"), ("FI_PROVIDER", "tcp")],
        Family::OpenMpi => &[
            ("OMPI_MCA_pml", "ob1"),
            ("OMPI_MCA_btl", "self,vader,tcp"),
            ("OMPI_MCA_osc", "^ucx"),
        ],
    })
}

fn owned(settings: &[(&str, &str)]) -> Variables {
    let settings = settings
        .iter()
        .map(|(name, value)| ((*name).into(), value.into()));
    settings.collect()
}

/// The options that `mpirun`, `srun` and `env` share.
#[derive(clap::Args)]
#[group(id = "mbcf", multiple = true)]
pub struct Options {
    /// Fail unless each rank gets a direct lane [default: use the daemon where there is none]
    #[arg(long)]
    direct: bool,

    /// Have every rank use the daemon
    #[arg(long, conflicts_with = "direct")]
    no_direct: bool,

    /// The directory that holds libmbcf_fi.so on every host [default: found beside mbcfctl]
    #[arg(long, value_name = "DIR", env = "MBCF_PROVIDER_DIR")]
    provider_dir: Option<PathBuf>,

    /// Have each endpoint print its counters when it closes
    #[arg(long)]
    counters: bool,
}

impl Options {
    /// What every rank needs, but for [`Options::additions`].
    pub(super) fn variables(&self) -> Result<Variables> {
        let mut variables = owned(MBCF);
        variables.insert("FI_PROVIDER_PATH".into(), self.provider_directory()?.into());
        let (name, value) = match (self.direct, self.no_direct) {
            (true, _) => ("MBCF_DIRECT", "1"),
            (_, true) => ("MBCF_DIRECT", "0"),
            _ => (PREFER_DIRECT, "1"),
        };
        variables.insert(name.into(), value.into());
        if self.counters {
            variables.insert("FI_MBCF_COUNTERS".into(), "1".into());
        }
        Ok(variables)
    }

    /// The same for a job that we launch, perhaps with `--report`.
    pub(super) fn job_variables(&self, reports: bool) -> Result<Variables> {
        let mut variables = self.variables()?;
        inherit(&mut variables);
        if reports {
            variables.insert(report::REQUEST.into(), "1".into());
        }
        Ok(variables)
    }

    /// What Open MPI's ranks need at the end of variables that hold lists with colons.
    pub(super) fn additions(&self) -> Result<Variables> {
        let library = provider::preloaded(&self.provider_directory()?)?;
        // AddressSanitizer refuses to start unless it is loaded first, for fear of another malloc.
        let mut additions = owned(&[("ASAN_OPTIONS", "verify_asan_link_order=0")]);
        // A space ends an item of LD_PRELOAD, but not of LD_LIBRARY_PATH.
        match (library.parent(), library.file_name()) {
            (Some(directory), Some(name)) if directory.to_string_lossy().contains(' ') => {
                additions.insert("LD_LIBRARY_PATH".into(), directory.into());
                additions.insert("LD_PRELOAD".into(), name.into())
            }
            _ => additions.insert("LD_PRELOAD".into(), library.into()),
        };
        Ok(additions)
    }

    fn provider_directory(&self) -> Result<PathBuf> {
        provider::directory(self.provider_dir.as_deref())
    }
}

pub(super) const PREFER_DIRECT: &str = "MBCF_PREFER_DIRECT";

/// Whether ranks with these variables may use the daemon for want of a lane, and say so.
pub(super) fn may_fall_back(variables: &Variables) -> bool {
    variables.contains_key(PREFER_DIRECT) && !variables.contains_key("MBCF_DIRECT")
}

/// Adds the user's own variables for MBCF, where no option has set them.
fn inherit(variables: &mut Variables) {
    // Real hosts are set up alike, but each node of a lab has a socket of its own.
    let is_passed = |name: &String| match name.as_str() {
        SOCKET_VARIABLE => env::var_os("MBCF_LAB").is_none(),
        name => name == "MBCF_DIRECT" || name.starts_with("FI_MBCF_"),
    };
    for (name, value) in env::vars_os().filter(|(_, value)| !value.is_empty()) {
        if let Some(name) = name.into_string().ok().filter(is_passed) {
            variables.entry(name).or_insert(value);
        }
    }
}

/// A list with colons, with `item` at its end.
pub(super) fn append(list: Option<OsString>, item: &OsStr) -> OsString {
    match list.filter(|list| !list.is_empty()) {
        Some(list) => OsString::from_iter([&*list, ":".as_ref(), item]),
        None => item.into(),
    }
}
