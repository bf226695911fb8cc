//! Where each rank runs, and the command that starts an agent there.

use std::env;
use std::process::Command;

use anyhow::{Context, Result, bail};
use mbcf_lab::Layout;

use super::{AGENT, Args, hostfile};

/// The status by which ssh reports a failure of its own.
pub const SSH_FAILED: i32 = 255;

/// An agent to be started.
pub struct Placement {
    pub command: Command,
    pub ranks: Vec<u32>,
    pub ssh_host: Option<String>,
}

/// Deals the ranks out. Each has an agent to itself, except that a host gets one connection,
/// because sshd turns away more than ten that come at once.
pub fn assign(args: &Args) -> Result<Vec<Placement>> {
    let alone = |rank, mut command: Command| {
        command.arg(AGENT);
        Placement {
            command,
            ranks: vec![rank],
            ssh_host: None,
        }
    };
    let this = || env::current_exe().context("cannot find this program; is /proc mounted?");
    let hosts = match &args.hostfile {
        Some(path) => hostfile::read(path)?,
        None => hostfile::list(&args.hosts).map_err(anyhow::Error::msg)?,
    };
    match Layout::current() {
        Ok(lab) => {
            let nodes = lab_nodes(&lab, &hosts)?;
            let places = (0..args.ranks).zip(nodes.into_iter().cycle());
            places
                .map(|(rank, node)| Ok(alone(rank, lab.command(node, this()?)?)))
                .collect()
        }
        Err(mbcf_lab::Error::NoLab) if hosts.is_empty() => (0..args.ranks)
            .map(|rank| Ok(alone(rank, Command::new(this()?))))
            .collect(),
        Err(mbcf_lab::Error::NoLab) => Ok(over_ssh(args, &hosts)),
        Err(error) => Err(error.into()),
    }
}

fn lab_nodes(lab: &Layout, hosts: &[String]) -> Result<Vec<u16>> {
    if hosts.is_empty() {
        return Ok((1..=lab.nodes()).collect());
    }
    let parse = |host: &String| {
        crate::lab::on::parse_node(host)
            .or_else(|cure| bail!("the lab has no host {host:?}; {cure}"))
    };
    hosts.iter().map(parse).collect()
}

fn over_ssh(args: &Args, hosts: &[String]) -> Vec<Placement> {
    let mut placements: Vec<Placement> = Vec::new();
    for (rank, host) in (0..args.ranks).zip(hosts.iter().cycle()) {
        match placements
            .iter_mut()
            .find(|placement| placement.ssh_host.as_ref() == Some(host))
        {
            Some(placement) => placement.ranks.push(rank),
            None => {
                let remote = format!(
                    "exec '{}' {AGENT}",
                    args.remote_mbcfctl.replace('\'', r"'\''")
                );
                let mut command = Command::new(&args.ssh);
                command.args(["-T", "-o", "BatchMode=yes", "--", host, &remote]);
                placements.push(Placement {
                    command,
                    ranks: vec![rank],
                    ssh_host: Some(host.clone()),
                });
            }
        }
    }
    placements
}
