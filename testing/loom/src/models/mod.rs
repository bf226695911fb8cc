//! The models. Each must hold as the product stands, and fail when an ordering is weakened.

mod rings;
mod sleep;

use crate::explore::{explore, line, weaken_each};

macro_rules! models {
    ($($module:ident::$model:ident,)*) => {
        const MODELS: &[fn()] = &[$($module::$model),*];
        $(
            #[test]
            fn $model() {
                explore($module::$model);
            }
        )*
    };
}

models! {
    rings::a_slot_goes_round_with_its_bytes,
    rings::a_request_ack_follows_its_requests,
    rings::a_handler_call_takes_the_place_of_one_that_was_read,
    rings::a_handler_call_arrives_whole,
    rings::a_fifo_is_seen_whole_or_not_at_all,
    rings::a_record_arrives_whole,
    rings::a_record_takes_the_place_of_one_that_was_read,
    rings::two_readers_of_a_stream_take_each_byte_once,
    rings::a_frame_takes_the_place_of_one_that_was_read,
    rings::records_in_a_ring_arrive_whole_and_in_order,
    rings::a_ring_wraps_into_the_room_of_records_that_were_read,
    rings::an_old_length_in_a_ring_is_not_taken_for_a_record,
    sleep::a_resting_reader_of_a_ring_sees_a_record_or_is_rung,
    sleep::a_resting_engine_sees_a_request_or_is_rung,
    sleep::a_resting_engine_sees_a_request_ack_or_is_rung,
    sleep::a_napping_engine_sees_a_request_or_is_seen_to_nap,
    sleep::a_task_that_gives_a_turn_is_woken_or_sees_the_daemon_rest,
    sleep::a_task_that_gives_a_turn_misses_no_end,
    sleep::a_sleeping_thread_sees_its_completion_or_is_woken,
    sleep::waking_one_thread_does_not_strand_another,
    sleep::an_armed_descriptor_misses_no_event,
    sleep::a_resting_lane_gets_every_frame_or_is_rung,
    sleep::a_challenged_lane_sees_its_orders,
}

/// Lines whose ordering no model depends on.
const SPARE: &[&str] = &[
    // Each has a full fence beside it.
    "self.0.fetch_or(events.bits(), SeqCst);",
    "self.0.load(Relaxed) & events.bits() != 0 && self.0.swap(0, SeqCst) != 0",
    "self.0.load(Relaxed) != 0 && self.0.swap(0, SeqCst) != 0",
    "self.0.fetch_add(1, Release);",
    // Nobody who finds a queue not initialised reads any more of it.
    "words.top.store(0, Release);",
];

#[test]
fn weakening_an_ordering_is_caught() {
    let [caught, missed] = weaken_each(MODELS);
    println!(
        "{} orderings are needed, and {} spare",
        caught.len(),
        missed.len()
    );
    for site in &caught {
        assert!(!SPARE.contains(&&*line(site)), "{site} is not spare");
    }
    let unexplained = missed.iter().map(|site| (site.to_string(), line(site)));
    let unexplained: Vec<_> = unexplained
        .filter(|(_, line)| !SPARE.contains(&&**line))
        .collect();
    assert!(unexplained.is_empty(), "no model needs {unexplained:#?}");
}
