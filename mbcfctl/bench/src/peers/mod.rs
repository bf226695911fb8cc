//! `mbcfctl bench peer`: one end of a rival to MBCF, run on a lab's node by `bench compare`.

mod bare;
mod memcpy;
mod tcp;

use std::env;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use super::timing::{self, Trip};

/// Any port will do, in a lab's own network.
const PORT: u16 = 7000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Transport {
    SpinningTcp,
    BlockingTcp,
    /// Blocking, and without `TCP_NODELAY`, so that the kernel combines small sends.
    NagleTcp,
    BareEthernet,
    BareUdp,
    /// It has no server, and only streams.
    Memcpy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Traffic {
    OneWay,
    RoundTrip,
    Stream,
}

#[derive(clap::Args)]
pub struct Args {
    transport: Transport,
    traffic: Traffic,
    /// The server's address
    server: IpAddr,
    #[arg(long)]
    size: NonZeroUsize,
    #[arg(long, value_parser = timing::seconds)]
    seconds: Duration,
    /// Use Reno, whatever the system's congestion control
    #[arg(long)]
    reno: bool,
    /// Be the server
    #[arg(long)]
    listen: bool,
}

impl Args {
    fn address(&self) -> SocketAddr {
        (self.server, PORT).into()
    }

    /// `None` for a stream.
    fn trip(&self) -> Option<Trip> {
        match self.traffic {
            Traffic::OneWay => Some(Trip::Half),
            Traffic::RoundTrip => Some(Trip::Whole),
            Traffic::Stream => None,
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(
        env::var_os("MBCF_LAB").is_some(),
        "this floods its link, so it runs only in a lab; use `mbcfctl bench compare`"
    );
    let figures = match (args.transport, args.listen) {
        (Transport::Memcpy, _) => memcpy::measure(args)?,
        (Transport::BareEthernet | Transport::BareUdp, true) => return bare::serve(args),
        (Transport::BareEthernet | Transport::BareUdp, false) => bare::measure(args)?,
        (_, true) => return tcp::serve(args),
        (_, false) => tcp::measure(args)?,
    };
    println!("{}", serde_json::to_string(&figures)?);
    Ok(())
}
