//! Active messages: rank 0 has two handlers, and the other ranks call them.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 3 calls
//! ```

use std::cell::Cell;
use std::io::{self, Cursor, Read};
use std::rc::Rc;
use std::time::Duration;

use mbcf_active::{Endpoint, Receiver, Refusal, Request};
use mbcf_user::Job;

const TIMEOUT: Duration = Duration::from_secs(60);

/// Counts the lines of a request of any length, and keeps none of it.
#[derive(Default)]
struct Lines(usize);

impl Receiver for Lines {
    fn piece(&mut self, piece: Request<'_>) -> Result<(), Refusal> {
        self.0 += piece.iter().filter(|byte| **byte == b'\n').count();
        Ok(())
    }

    fn reply(self) -> Result<impl Read + 'static, Refusal> {
        Ok(Cursor::new(format!("{} lines", self.0)))
    }
}

fn main() -> anyhow::Result<()> {
    let job = Job::join()?;
    let endpoint = Endpoint::open(job.task())?;

    if job.rank() == 0 {
        let greeted = Rc::new(Cell::new(0));
        let count = greeted.clone();
        endpoint.register_streaming("calls/lines", Lines::default)?;
        endpoint.register("calls/shout", move |request, reply| {
            reply.extend(str::from_utf8(&request)?.to_uppercase().bytes());
            count.set(count.get() + 1);
            Ok(())
        })?;
        return Ok(endpoint.serve_until(TIMEOUT, || greeted.get() == job.size() - 1)?);
    }

    let mut request = endpoint.stream(endpoint.find("calls/lines", TIMEOUT)?)?;
    let mut text = io::repeat(b'\n').take(1_000_000 * job.rank() as u64);
    io::copy(&mut text, &mut request)?;
    let lines = io::read_to_string(request.finish()?)?;

    let shout = endpoint.find("calls/shout", TIMEOUT)?;
    let reply = endpoint.call(shout, lines.as_bytes())?;
    println!("rank {} sent {}", job.rank(), String::from_utf8(reply)?);
    Ok(())
}
