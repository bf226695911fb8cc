//! Requests to the daemons' directories.

use mbcf_engine::Nanos;
use mdir::{Caller, Client, Request, Response};

use super::Cluster;

impl Cluster {
    /// A client that has never been seen.
    pub fn client(&mut self) -> Client {
        self.clients += 1;
        Client(self.clients)
    }

    /// Hands a request to a host's directory. The client's last must have been answered.
    pub fn ask(&mut self, host: usize, client: Client, request: Request) {
        let now = self.now;
        let (service, engine) = self.woken((host, 0)).directory();
        assert!(service.request(engine, now, Caller { client, uid: 0 }, request));
    }

    /// Runs until the client has its answer, which must take less than `limit`.
    pub fn answer(&mut self, client: Client, limit: Nanos) -> Response {
        self.run_until(limit, |cluster| cluster.answers.contains_key(&client));
        self.answers.remove(&client).unwrap()
    }

    /// Ends a client, as when its task dies.
    pub fn dismiss(&mut self, host: usize, client: Client) {
        self.woken((host, 0)).directory().0.dismiss(client);
    }
}
