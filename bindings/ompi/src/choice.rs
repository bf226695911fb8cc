//! Which parts of Open MPI a rank uses. Open MPI reads them from the environment as it starts.

use crate::mpi::Version;

/// A spawned rank gets 1 or 0 here, for whether its parent shares memory.
pub(crate) const PARENT: &str = "MBCF_PARENT_SHARES_MEMORY";

const PML: &str = "OMPI_MCA_pml";
const BTL_MODE: &str = "OMPI_MCA_btl_ofi_mode";
const BTL: &str = "OMPI_MCA_btl";
const OSC: &str = "OMPI_MCA_osc";
const RDMA_PRIORITY: &str = "OMPI_MCA_osc_rdma_priority";

/// What `mbcfctl` sets. Any other value is the user's choice, and stays.
const DEFAULTS: [(&str, &str); 5] = [
    (PML, "^cm,ucx"),
    (BTL, "self,vader,ofi"),
    (BTL_MODE, "2"),
    (OSC, "^ucx"),
    (RDMA_PRIORITY, "5"),
];

/// It mended `osc/rdma`'s accumulates, its dynamic windows and its look-up of ranks.
const RDMA_MENDED: Version = [4, 1, 5];

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Choice {
    pub settings: Vec<(&'static str, &'static str)>,
    /// Whether `pml/cm` leaves the matching of messages to the provider.
    pub provider_matches: bool,
    /// Whether `pml/ob1` was chosen for its shared memory.
    pub shares_memory: bool,
    /// Whether windows use an `osc/rdma` from before [`RDMA_MENDED`].
    pub faulty_windows: bool,
    /// Whether accumulates cross the network, and may be done as `accumulate` does them.
    pub gathers_accumulates: bool,
    /// Whether several threads may be in `pml/cm` at once.
    pub threads_share_provider: bool,
}

/// `threads` is whether the program asks for `MPI_THREAD_MULTIPLE`.
pub(crate) fn choose(
    version: Version,
    threads: bool,
    variable: impl Fn(&str) -> Option<String>,
) -> Choice {
    let is = |name, value: &str| variable(name).is_some_and(|given| given == value);
    if !is("FI_PROVIDER", "mbcf") {
        return Choice::default();
    }
    let is_open = |name| {
        let default = DEFAULTS.iter().find(|default| default.0 == name);
        default.map_or(variable(name).is_none(), |default| is(name, default.1))
    };

    // Only ob1 can use shared memory, or revoke a communicator.
    // A job that has a name server may connect to another, wherever that runs.
    let shares_memory = is_open(PML)
        && variable("OMPI_MCA_pmix_server_uri").is_none()
        && variable(PARENT).map_or_else(|| is_on_one_node(&variable), |flag| flag == "1");
    let tolerates_faults = variable("OMPI_MCA_mpi_ft_enable")
        .is_some_and(|value| !matches!(value.as_str(), "0" | "false"));
    let provider_matches = is(PML, "cm") || (is_open(PML) && !shares_memory && !tolerates_faults);
    // Version 4's osc/pt2pt has none of osc/rdma's faults, but refuses threads. 5 does not have it.
    let rdma_is_named =
        variable(OSC).is_some_and(|list| !list.starts_with('^') && list.contains("rdma"));
    let uses_rdma = version[0] >= 5 || threads || rdma_is_named || !is_open(RDMA_PRIORITY);
    let faulty_windows = uses_rdma && version < RDMA_MENDED;
    let gathers_accumulates = version[0] == 5 && !shares_memory;

    let mut settings = vec![(PML, if provider_matches { "cm" } else { "ob1" })];
    if provider_matches {
        // Mode 0 offers only remote memory, which only osc/rdma needs.
        let btls = if uses_rdma { "self,ofi" } else { "self" };
        settings.extend([(BTL, btls), (BTL_MODE, "0")]);
        // The provider yields by itself, and only when that helps.
        settings.push(("OMPI_MCA_mpi_yield_when_idle", "0"));
    }
    if shares_memory {
        // Mode 1 offers only messages, and is not polled until the job spawns onto another node.
        settings.push((BTL_MODE, "1"));
    }
    if provider_matches && version[0] < 5 {
        // Its MPI_Mrecv does not acknowledge an MPI_Ssend, so the provider must.
        settings.push(("FI_MBCF_ACK_CLAIMS", "1"));
    }
    if uses_rdma {
        // Between osc/pt2pt's 10 and osc/sm's 100: 4.1's compare-and-swap crashes on a window
        // that was allocated within one node.
        settings.push((RDMA_PRIORITY, "90"));
    } else {
        settings.push((OSC, "^ucx,rdma"));
    }
    if faulty_windows {
        // An MPI_Get_accumulate of a derived type fetches nothing if it uses the network's atomics.
        settings.push(("OMPI_MCA_osc_rdma_network_max_amo", "0"));
    } else if gathers_accumulates {
        // It waits for each atomic, so a read and a write are quicker than two of them.
        settings.push(("OMPI_MCA_osc_rdma_network_max_amo", "1"));
    }
    settings.retain(|setting| is_open(setting.0));
    Choice {
        settings,
        provider_matches,
        shares_memory,
        faulty_windows,
        gathers_accumulates,
        threads_share_provider: threads && provider_matches,
    }
}

/// A lone rank has nobody to share memory with, and is likely to spawn its workers elsewhere.
fn is_on_one_node(variable: impl Fn(&str) -> Option<String>) -> bool {
    let number = |name| variable(name)?.parse::<u32>().ok();
    match number("OMPI_COMM_WORLD_SIZE") {
        Some(ranks) => ranks > 1 && number("OMPI_COMM_WORLD_LOCAL_SIZE") == Some(ranks),
        None => {
            number("SLURM_STEP_NUM_TASKS") > Some(1) && number("SLURM_STEP_NUM_NODES") == Some(1)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    const ONE_NODE: [(&str, &str); 2] = [
        ("OMPI_COMM_WORLD_SIZE", "4"),
        ("OMPI_COMM_WORLD_LOCAL_SIZE", "4"),
    ];

    /// The layer, the BTLs and `btl/ofi`'s mode that a rank of version 4.1.4 ends up with.
    fn parts(threads: bool, given: &[(&'static str, &'static str)]) -> [&'static str; 3] {
        let mut environment = HashMap::from(DEFAULTS);
        environment.insert("FI_PROVIDER", "mbcf");
        environment.extend(given.iter().copied());
        let variable = |name: &str| environment.get(name).map(ToString::to_string);
        let choice = choose([4, 1, 4], threads, variable);
        environment.extend(choice.settings);
        assert_eq!(choice.provider_matches, environment[PML] == "cm");
        [PML, BTL, BTL_MODE].map(|name| environment[name])
    }

    #[test]
    fn the_parts_follow_from_the_job() {
        assert_eq!(parts(false, &[]), ["cm", "self", "0"]);
        assert_eq!(parts(true, &[]), ["cm", "self,ofi", "0"]);
        assert_eq!(parts(false, &ONE_NODE), ["ob1", "self,vader,ofi", "1"]);
        assert_eq!(
            parts(false, &[ONE_NODE[0], ONE_NODE[1], (PARENT, "0")])[0],
            "cm"
        );
        let server = ("OMPI_MCA_pmix_server_uri", "file:server");
        assert_eq!(parts(false, &[ONE_NODE[0], ONE_NODE[1], server])[0], "cm");
        let slurm = [("SLURM_STEP_NUM_TASKS", "2"), ("SLURM_STEP_NUM_NODES", "1")];
        assert_eq!(parts(false, &slurm)[0], "ob1");
        assert_eq!(parts(false, &[("OMPI_MCA_mpi_ft_enable", "1")])[0], "ob1");
    }

    #[test]
    fn the_users_choices_stay() {
        assert_eq!(
            parts(false, &[ONE_NODE[0], ONE_NODE[1], (PML, "cm")])[0],
            "cm"
        );
        assert_eq!(
            parts(false, &[(PML, "ob1")]),
            ["ob1", "self,vader,ofi", "2"]
        );
        assert_eq!(parts(false, &[(OSC, "rdma")])[1], "self,ofi");
        assert_eq!(parts(false, &[("FI_PROVIDER", "tcp")])[0], "^cm,ucx");
    }
}
