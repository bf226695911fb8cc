//! Runs a model in every interleaving, and shows that it can fail.

use loom::thread::{Builder, JoinHandle};
use real_std::cell::Cell;
use real_std::collections::BTreeSet;
use real_std::panic::catch_unwind;
use real_std::path::Path;

use crate::futex;
use crate::sync::atomic::{SITES, Site, WEAKENED};

thread_local! {
    static NEW_THREADS_LEAD: Cell<bool> = const { Cell::new(false) };
}

/// Starts a thread with stack enough to print a backtrace.
pub fn spawn<T: Send + 'static>(run: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let thread = Builder::new().stack_size(0x1_0000).spawn(run).unwrap();
    if NEW_THREADS_LEAD.get() {
        loom::thread::yield_now();
    }
    thread
}

/// Loom reorders a store only with the last access before it. Where that is the writer's own load,
/// a reader that went first is never tried later. So each thread gets to go first.
pub fn explore(model: fn()) {
    let mut builder = loom::model::Builder::new();
    (builder.max_branches, builder.preemption_bound) = (20_000, None);
    for new_threads_lead in [false, true] {
        NEW_THREADS_LEAD.set(new_threads_lead);
        builder.check(move || {
            futex::WOKEN_AT.set(0);
            spawn(model).join().unwrap();
        });
    }
}

/// Weakens each ordering that the models use, in turn. Returns the sites at which a model then
/// fails, and those at which none does.
pub fn weaken_each(models: &[fn()]) -> [BTreeSet<Site>; 2] {
    let [mut caught, mut all] = [BTreeSet::new(), BTreeSet::new()];
    for &model in models {
        SITES.take();
        explore(model);
        let sites = SITES.take();
        for site in &sites - &caught {
            WEAKENED.set(Some(site));
            caught.extend(catch_unwind(|| explore(model)).is_err().then_some(site));
            WEAKENED.set(None);
        }
        all.extend(sites);
    }
    let missed = &all - &caught;
    [caught, missed]
}

/// The line of source at a site.
pub fn line(site: Site) -> String {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let source = real_std::fs::read_to_string(workspace.join(site.file())).unwrap();
    let line = source.lines().nth(site.line() as usize - 1);
    line.unwrap().trim().to_owned()
}
