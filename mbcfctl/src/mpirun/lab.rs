//! Making a lab's nodes look like hosts to a launcher.

use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitCode};
use std::{env, fs};

use anyhow::{Context, Result};
use mbcf_lab::Layout;

use super::launcher::{Family, Launcher};
use crate::procfs;

/// The subcommand that stands in for ssh.
pub const SSH: &str = "lab-ssh";

#[derive(clap::Args)]
pub struct SshArgs {
    /// The host, then words for a shell there
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    words: Vec<String>,
}

pub fn ssh(args: SshArgs) -> Result<ExitCode> {
    let mut words = args.words.iter().skip_while(|word| word.starts_with('-'));
    let host = words.next().context("no host given")?;
    let here = procfs::hostname();
    let name = if host == "localhost" { &here } else { host };
    let node = name
        .strip_prefix("node")
        .and_then(|number| number.parse().ok());
    let node =
        node.with_context(|| format!("the lab has no host {host:?}; name one as in node2"))?;
    let script = words.map(String::as_str).collect::<Vec<_>>().join(" ");
    let mut command = Layout::current()?.command(node, "sh")?;
    Err(command.args(["-c", &script]).exec()).context("cannot run the lab's mbcfctl")
}

/// In a lab, deals ranks out to the nodes in turn. These are only defaults, which the
/// launcher's own options override.
pub(super) fn prepare(launcher: &Launcher, command: &mut Command) -> Result<()> {
    let Some(directory) = env::var_os("MBCF_LAB").map(std::path::PathBuf::from) else {
        return Ok(());
    };
    let layout = Layout::current()?;
    let hosts: String = match layout.has_namespaces() {
        true => (1..=layout.nodes())
            .map(|node| format!("node{node}\n"))
            .collect(),
        false => "localhost\n".into(),
    };
    let file = directory.join(format!("mpi-hosts.{}", process::id()));
    fs::write(&file, hosts).with_context(|| format!("cannot write {file:?}"))?;

    let agent = format!("mbcfctl {SSH}");
    match launcher.family {
        // Open MPI 5 has the same settings as 4 under other names.
        Family::OpenMpi => command
            .env("OMPI_MCA_orte_default_hostfile", &file)
            .env("PRTE_MCA_prte_default_hostfile", &file)
            // A job that is killed leaves its session's files behind.
            .env("OMPI_MCA_orte_tmpdir_base", &directory)
            .env("PRTE_MCA_prte_tmpdir_base", &directory)
            .envs([
                ("OMPI_MCA_plm_rsh_agent", agent.as_str()),
                ("PRTE_MCA_plm_ssh_agent", agent.as_str()),
                ("OMPI_MCA_rmaps_base_mapping_policy", "node:oversubscribe"),
                (
                    "PRTE_MCA_rmaps_default_mapping_policy",
                    "node:oversubscribe",
                ),
                // Each node would take the machine's first cores for its own.
                ("OMPI_MCA_hwloc_base_binding_policy", "none"),
                ("PRTE_MCA_hwloc_default_binding_policy", "none"),
                // The root of a lab has only its owner's rights.
                ("OMPI_ALLOW_RUN_AS_ROOT", "1"),
                ("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1"),
            ]),
        Family::Mpich if !layout.has_namespaces() => command.env("HYDRA_HOST_FILE", &file),
        // Hydra would give every node our MBCF_SOCKET. So it gets none, and enters our node too.
        Family::Mpich => command
            .env("HYDRA_HOST_FILE", &file)
            .env_remove("MBCF_SOCKET")
            .envs([
                ("HYDRA_LAUNCHER", "rsh"),
                ("HYDRA_LAUNCHER_EXEC", "mbcfctl"),
                ("HYDRA_LAUNCHER_EXTRA_ARGS", SSH),
                ("HYDRA_LAUNCHER_AUTOFORK", "0"),
            ]),
    };
    Ok(())
}
