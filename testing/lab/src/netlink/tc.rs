//! Traffic control: random loss on the way in, and a token bucket on the way out.

use std::io;

use libc::{
    BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, RTM_DELQDISC,
    RTM_NEWQDISC, RTM_NEWTFILTER, SKF_AD_OFF, SKF_AD_RANDOM, TCA_KIND, TCA_OPTIONS,
};
use zerocopy::{Immutable, IntoBytes};

use super::{Attribute, Device, ignoring};
use crate::Throttle;

const TC_H_ROOT: u32 = 0xffff_ffff;
const TC_H_INGRESS: u32 = 0xffff_fff1;
const INGRESS_HANDLE: u32 = 0xffff_0000;

const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;
const TC_ACT_OK: u32 = 0;
const TC_ACT_SHOT: u32 = 2;

const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_BURST: u16 = 6;
const TC_LINKLAYER_ETHERNET: u8 = 1;

const ETHERNET_HEADER: u32 = 14;

/// Faster than any veth.
const UNLIMITED: Throttle = Throttle {
    bits_per_second: 1_000_000_000_000,
    queue_bytes: 1 << 24,
};

/// `struct tcmsg`.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    family: u32,
    index: u32,
    handle: u32,
    parent: u32,
    info: u32,
}

impl Header {
    fn new(index: u32, parent: u32, handle: u32) -> Self {
        Self {
            index,
            parent,
            handle,
            ..Self::default()
        }
    }
}

/// `struct sock_filter`: one instruction of classic BPF.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Instruction {
    code: u16,
    skip_if_true: u8,
    skip_if_false: u8,
    operand: u32,
}

/// `struct tc_ratespec`.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Rate {
    cell_log: u8,
    link_layer: u8,
    unused: [u16; 3],
    bytes_per_second: u32,
}

/// `struct tc_tbf_qopt`.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct TokenBucket {
    rate: Rate,
    peak_rate: Rate,
    queue_bytes: u32,
    unused: [u32; 2],
}

impl Device {
    /// Drops `percent` of arriving frames, and perhaps all TCP segments. If that is none at all,
    /// nothing is left on the receive path.
    ///
    /// Classic BPF, unlike eBPF, may be loaded from a user namespace; and unlike netem on the
    /// sending side, a filter here also meets frames sent with `PACKET_QDISC_BYPASS`.
    pub fn set_loss(&self, percent: f64, blocks_tcp: bool) -> io::Result<()> {
        if percent == 0.0 && !blocks_tcp {
            return self.delete_qdisc(TC_H_INGRESS);
        }
        let qdisc = Header::new(self.index, TC_H_INGRESS, INGRESS_HANDLE);
        let kind = Attribute::text(TCA_KIND, "ingress");
        self.put(RTM_NEWQDISC, qdisc.as_bytes(), &[kind])?;

        let (priority, every_protocol) = (1, (libc::ETH_P_ALL as u16).to_be());
        let filter = Header {
            info: priority << 16 | u32::from(every_protocol),
            ..Header::new(self.index, INGRESS_HANDLE, 1)
        };
        let mut program = Vec::from_iter(drop_tcp().into_iter().filter(|_| blocks_tcp));
        program.extend(drop_at_random(percent));
        let options = [
            Attribute::bytes(TCA_BPF_OPS_LEN, (program.len() as u16).to_ne_bytes()),
            Attribute::bytes(TCA_BPF_OPS, program.as_bytes()),
            Attribute::u32(TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT),
        ];
        self.put(RTM_NEWTFILTER, filter.as_bytes(), &of_kind("bpf", options))
    }

    /// Slows what it sends, or with `None` lifts the limit. Frames of `mtu` will fit.
    pub fn set_throttle(&self, throttle: Option<Throttle>, mtu: u32) -> io::Result<()> {
        let Some(throttle) = throttle else {
            return self.delete_qdisc(TC_H_ROOT);
        };
        // The bucket must hold a whole frame, and enough to make up for a timer that fires late.
        let one_millisecond = u32::try_from(throttle.bits_per_second / 8000).unwrap_or(u32::MAX);
        self.set_bucket(throttle, one_millisecond.max(mtu + ETHERNET_HEADER))
    }

    /// Like [`Self::set_throttle`], but frames beyond `mtu` are dropped.
    ///
    /// A token bucket drops what it could never hold, judging an offloaded packet by its segments.
    /// Lowering a veth's own MTU would let those through, and report the others to their sender.
    pub fn set_size_limit(&self, throttle: Option<Throttle>, mtu: u32) -> io::Result<()> {
        self.set_bucket(throttle.unwrap_or(UNLIMITED), mtu + ETHERNET_HEADER)
    }

    fn set_bucket(&self, throttle: Throttle, size: u32) -> io::Result<()> {
        let bytes_per_second = throttle.bits_per_second / 8;
        let bucket = TokenBucket {
            rate: Rate {
                link_layer: TC_LINKLAYER_ETHERNET,
                bytes_per_second: bytes_per_second.try_into().unwrap_or(u32::MAX),
                ..Rate::default()
            },
            queue_bytes: throttle.queue_bytes,
            ..TokenBucket::default()
        };
        let options = [
            Attribute::bytes(TCA_TBF_PARMS, bucket.as_bytes()),
            Attribute::bytes(TCA_TBF_RATE64, bytes_per_second.to_ne_bytes()),
            Attribute::u32(TCA_TBF_BURST, size),
        ];
        let qdisc = Header::new(self.index, TC_H_ROOT, 0);
        self.put(RTM_NEWQDISC, qdisc.as_bytes(), &of_kind("tbf", options))
    }

    fn delete_qdisc(&self, parent: u32) -> io::Result<()> {
        let qdisc = Header::new(self.index, parent, 0);
        let outcome = self.netlink.request(RTM_DELQDISC, 0, qdisc.as_bytes(), &[]);
        ignoring(&[libc::ENOENT], outcome)
    }
}

fn of_kind(kind: &str, options: [Attribute; 3]) -> [Attribute; 2] {
    let options = Attribute::nested(TCA_OPTIONS, options);
    [Attribute::text(TCA_KIND, kind), options]
}

fn instruction(code: u32, skip_if_true: u8, operand: u32) -> Instruction {
    Instruction {
        code: code as u16,
        skip_if_true,
        skip_if_false: 0,
        operand,
    }
}

/// Anything else goes on to the instructions after these.
fn drop_tcp() -> Vec<Instruction> {
    let unless = |skip_if_false, operand: i32| Instruction {
        skip_if_false,
        ..instruction(BPF_JMP | BPF_JEQ | BPF_K, 0, operand.cast_unsigned())
    };
    // Each family, with where its header names the protocol.
    let families = [(libc::ETH_P_IP, 9), (libc::ETH_P_IPV6, 6)];
    let test = |(ether_type, offset)| {
        [
            instruction(BPF_LD | BPF_H | BPF_ABS, 0, ETHERNET_HEADER - 2),
            unless(3, ether_type),
            instruction(BPF_LD | BPF_B | BPF_ABS, 0, ETHERNET_HEADER + offset),
            unless(1, libc::IPPROTO_TCP),
            instruction(BPF_RET | BPF_K, 0, TC_ACT_SHOT),
        ]
    };
    families.into_iter().flat_map(test).collect()
}

fn drop_at_random(percent: f64) -> [Instruction; 4] {
    let random_word = (SKF_AD_OFF + SKF_AD_RANDOM).cast_unsigned();
    let threshold = (percent / 100.0 * f64::from(u32::MAX)) as u32;
    [
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, random_word),
        instruction(BPF_JMP | BPF_JGT | BPF_K, 1, threshold),
        instruction(BPF_RET | BPF_K, 0, TC_ACT_SHOT),
        instruction(BPF_RET | BPF_K, 0, TC_ACT_OK),
    ]
}
