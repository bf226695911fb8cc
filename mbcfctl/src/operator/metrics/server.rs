//! As much of HTTP as a scrape needs: one GET a connection.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::output::print;

/// How many clients are served at once. A slow one holds its thread for [`TIMEOUT`] each way.
const THREADS: usize = 8;
/// Half of Prometheus's default timeout for a scrape.
const TIMEOUT: Duration = Duration::from_secs(5);
/// What web servers commonly allow a request's headers.
const MAX_REQUEST: usize = 8 * 1024;

/// Serves until the process is killed.
pub fn serve(address: SocketAddr, metrics: impl Fn() -> String + Sync) -> Result<ExitCode> {
    let listener = TcpListener::bind(address).with_context(|| {
        format!("cannot listen on {address}; choose an address of this host and a free port")
    })?;
    print(format!(
        "serving http://{}/metrics\n",
        listener.local_addr()?
    ))?;
    let work = || {
        for client in listener.incoming() {
            match client {
                // A client that goes wrong is its own concern.
                Ok(mut client) => _ = answer(&mut client, &metrics),
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    };
    thread::scope(|scope| (0..THREADS).for_each(|_| _ = scope.spawn(work)));
    Ok(ExitCode::SUCCESS)
}

fn answer(client: &mut TcpStream, metrics: impl Fn() -> String) -> io::Result<()> {
    let request = read_request(client)?;
    let mut words = request.split([' ', '?']);
    let (method, path) = (words.next(), words.next());
    let (status, body) = match (method, path) {
        (Some("GET" | "HEAD"), Some("/metrics")) => ("200 OK", metrics()),
        (Some("GET" | "HEAD"), _) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        _ => ("405 Method Not Allowed", "Use GET.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    let body = if method == Some("HEAD") { "" } else { &body };
    client.set_write_timeout(Some(TIMEOUT))?;
    client.write_all((head + body).as_bytes())
}

/// Reads to the end of the headers. Closing with any unread would reset the connection.
fn read_request(client: &mut TcpStream) -> io::Result<String> {
    let (start, mut bytes, mut len) = (Instant::now(), [0; MAX_REQUEST], 0);
    loop {
        let left = TIMEOUT.checked_sub(start.elapsed());
        client.set_read_timeout(Some(left.ok_or(io::ErrorKind::TimedOut)?))?;
        match client.read(&mut bytes[len..])? {
            0 => return Err(io::ErrorKind::InvalidData.into()),
            more => len += more,
        }
        let text = String::from_utf8_lossy(&bytes[..len]);
        if text.contains("\n\r\n") || text.contains("\n\n") {
            return Ok(text.into());
        }
    }
}
