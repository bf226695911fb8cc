//! Third-party copies: task 0 orders them from task 1 to task 2.

use mbcf_engine::{Config, Nanos};
use mbcf_proto::layout::Rights;
use mbcf_proto::{Fault, Flags, Op, Order, Status};
use mbcf_sim::{Cluster, for_seeds};

const DATA: u64 = 0x1_0000_0000;
const LEN: usize = 200_000;
/// The destination's counter, the orderer's report, and where the orderer keeps its order.
const WORD: u64 = 0x1000;
const ORDER: u64 = WORD + 64;
const MINUTE: Nanos = Nanos::millis(60_000);

/// Returns an order for all of the source's data, and that data.
fn populate(cluster: &mut Cluster) -> (Order, Vec<u8>) {
    for task in 0..3 {
        cluster.export(task, DATA, LEN, Rights::all());
        cluster.export(task, WORD, 4096, Rights::ATOMIC);
    }
    let mut data = vec![0; LEN];
    cluster.random.fill(&mut data);
    cluster.tasks[1].write(DATA, &data);
    let destination = &cluster.tasks[2];
    let order = Order {
        node: destination.node.0.into(),
        task: destination.id.0.into(),
        key: destination.key.0.into(),
        to: DATA.into(),
        len: (LEN as u64).into(),
        counter: WORD.into(),
        report: WORD.into(),
        ..Order::default()
    };
    (order, data)
}

fn give(cluster: &mut Cluster, order: &Order) -> Status {
    cluster.tasks[0].write(WORD, &[0; 8]);
    cluster.tasks[0].memory(ORDER, 64).put(0, order).unwrap();
    let mut copy = cluster.tasks[1].target(Op::Copy, Flags::STAT, DATA, 64);
    copy.data = ORDER;
    cluster.call(0, &copy)
}

fn ask(cluster: &mut Cluster) -> Status {
    cluster.call(0, &cluster.tasks[1].target(Op::Copy, Flags::STAT, WORD, 0))
}

fn report(cluster: &mut Cluster) -> Status {
    cluster.run_until(MINUTE * 2, |cluster| cluster.tasks[0].word(WORD) != 0);
    Fault::decode(cluster.tasks[0].word(WORD).cast_signed())
}

#[test]
fn a_copy_lands_before_its_counter_and_is_counted_and_reported_once() {
    for_seeds(40, |seed| {
        let mut cluster = Cluster::random(seed);
        let (order, data) = populate(&mut cluster);
        assert_eq!(give(&mut cluster, &order), Ok(1));
        cluster.run_until(MINUTE * 2, |cluster| cluster.tasks[2].word(WORD) != 0);
        assert!(cluster.tasks[2].read(DATA, LEN) == data);
        assert_eq!(report(&mut cluster), Ok(LEN as u32));

        cluster.network.heal();
        cluster.run_for(MINUTE);
        let words = [0, 2].map(|task| cluster.tasks[task].word(WORD));
        assert_eq!(
            (words, ask(&mut cluster)),
            ([LEN as u32, 1], Err(Fault::Empty))
        );
    });
}

#[test]
fn a_copy_stops_where_its_orderer_loses_the_right_to_read() {
    let mut cluster = Cluster::plain(1, 3);
    let (order, _) = populate(&mut cluster);
    assert_eq!(give(&mut cluster, &order), Ok(1));
    cluster.run_until(MINUTE, |cluster| cluster.tasks[2].word(DATA) != 0);
    cluster.space(1).protect(DATA, Rights::WRITE).unwrap();
    assert_eq!(report(&mut cluster), Err(Fault::Interrupted));
    assert_eq!(cluster.tasks[2].read(DATA + LEN as u64 - 8, 8), [0; 8]);
    assert_eq!(cluster.tasks[2].word(WORD), 0);
}

#[test]
fn the_orderer_learns_of_a_lost_destination_and_of_a_lost_report() {
    let mut cluster = Cluster::plain(1, 3);
    let (order, _) = populate(&mut cluster);
    cluster.network.cuts.insert((1, 2));
    assert_eq!(give(&mut cluster, &order), Ok(1));
    assert_eq!(ask(&mut cluster), Ok(1));
    assert_eq!(report(&mut cluster), Err(Fault::Unreachable));

    assert_eq!(give(&mut cluster, &order), Ok(1));
    cluster.network.cuts.insert((1, 0));
    cluster.run_for(Config::PEER_TIMEOUT * 3);
    cluster.network.heal();
    // The first question may still meet the channel that was given up.
    assert!((0..2).any(|_| ask(&mut cluster) == Err(Fault::Empty)));
    assert_eq!(cluster.tasks[0].word(WORD), 0);
}

#[test]
fn a_stranger_may_set_no_trigger_and_give_no_orders_to_a_task_whose_key_is_public() {
    let mut cluster = Cluster::plain(1, 3);
    let (order, _) = populate(&mut cluster);
    let trigger = WORD.into();
    assert_eq!(
        give(&mut cluster, &Order { trigger, ..order }),
        Err(Fault::NoRights)
    );
    let keeper = cluster.tasks[1].id;
    cluster.engine(1).forbid_stop(keeper);
    assert_eq!(give(&mut cluster, &order), Err(Fault::NoRights));
}
