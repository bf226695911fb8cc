//! The network interface, and how soon its card tells of a frame.

use mbcf_daemon::report;
use mbcf_os::link::interface::{self, Coalescing, Interface};
use mbcf_proto::link::{Address, Rail};

use super::finding::{Check, Finding, quoted};

const INTERFACE: Check = Check("interface");

/// A longer delay than this is more than the rest of a small operation takes.
const PROMPT_USECS: u32 = 3;

fn interfaces() -> impl Iterator<Item = Interface> {
    interface::list().unwrap_or_default().into_iter()
}

pub fn of_daemon(node: &report::Node) -> Vec<Finding> {
    let is_its = |it: &Interface| match node.ip() {
        Some(ip) if ip.is_unspecified() => it.up && !it.loopback && !it.addresses.is_empty(),
        Some(ip) if ip.is_loopback() => it.loopback,
        Some(ip) => it.addresses.contains(&ip),
        None => {
            let mac = it.mac.map(|mac| Address::Mac(mac, Rail::FIRST).to_string());
            let ours = (Some(&it.name), mac.as_ref());
            let mut standby = node.standby.iter();
            ours == (node.interface.as_ref(), Some(&node.address))
                || standby.any(|one| ours == (Some(&one.interface), Some(&one.address)))
        }
    };
    let found: Vec<_> = interfaces().filter(is_its).collect();
    if found.is_empty() {
        let cure = "bring it back, or run this in the daemon's network namespace";
        return vec![INTERFACE.fail(
            format!(
                "no interface here has the daemon's address, {}",
                node.address
            ),
            cure,
        )];
    }
    let (mut notes, names) = (Vec::new(), node.standby.iter().map(|it| &it.interface));
    for name in node.interface.iter().chain(names) {
        if !found.iter().any(|it| it.name == *name) {
            notes.push(INTERFACE.fail(format!("{} has gone", quoted(name)), "bring it back"));
        }
    }
    let least = found.iter().min_by_key(|it| it.mtu);
    if let Some(least) = least.filter(|least| found.iter().any(|it| it.mtu != least.mtu))
        && !node.standby.is_empty()
    {
        notes.push(INTERFACE.warn(
            format!(
                "all interfaces are held to the MTU of {}, {}",
                quoted(&least.name),
                least.mtu
            ),
            "give them the same, with `sudo ip link set INTERFACE mtu BYTES`",
        ));
    }
    found.into_iter().flat_map(examine).chain(notes).collect()
}

pub fn named(name: &str) -> Vec<Finding> {
    interfaces()
        .filter(|it| it.name == name)
        .flat_map(examine)
        .collect()
}

fn examine(interface: Interface) -> [Finding; 2] {
    let name = quoted(&interface.name);
    let state = if !interface.up {
        INTERFACE.fail(
            format!("{name} is down"),
            format!("run `sudo ip link set {name} up`"),
        )
    } else if !interface.running {
        INTERFACE.fail(
            format!("{name} has no carrier"),
            "check its cable, and the port at the other end",
        )
    } else {
        INTERFACE.ok(format!("{name} is up, with an MTU of {}", interface.mtu))
    };
    [state, coalescing(&name, interface.coalescing())]
}

fn coalescing(name: &str, setting: Option<Coalescing>) -> Finding {
    let check = Check("coalescing");
    let cure = |more| {
        format!(
            "for the lowest latency, at some cost in CPU time, run `sudo ethtool -C {name} {more}rx-usecs 0`"
        )
    };
    match setting {
        None => check.skip(format!("{name} has no such setting")),
        Some(Coalescing {
            adaptive_rx: true, ..
        }) => check.warn(
            format!("{name} holds interrupts back for a time that varies with the load"),
            cure("adaptive-rx off "),
        ),
        Some(Coalescing { rx_usecs, .. }) if rx_usecs > PROMPT_USECS => check.warn(
            format!("{name} holds interrupts back for up to {rx_usecs} us"),
            cure(""),
        ),
        Some(Coalescing { rx_usecs, .. }) => check.ok(format!("{name} has rx-usecs {rx_usecs}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_card_that_delays_gets_a_command_that_a_shell_reads_as_meant() {
        let cure = |rx_usecs, adaptive_rx| {
            let setting = Coalescing {
                rx_usecs,
                adaptive_rx,
            };
            coalescing(&quoted("e$0'"), Some(setting)).cure
        };
        assert_eq!(cure(0, false), None);
        let script = format!(
            "sudo() {{ printf '%s,' \"$@\"; }}; {}",
            cure(50, false).unwrap().split('`').nth(1).unwrap()
        );
        let shell = std::process::Command::new("sh")
            .args(["-c", &script])
            .output();
        assert_eq!(shell.unwrap().stdout, b"ethtool,-C,e$0',rx-usecs,0,");
        assert!(
            cure(0, true)
                .unwrap()
                .contains("adaptive-rx off rx-usecs 0")
        );
    }
}
