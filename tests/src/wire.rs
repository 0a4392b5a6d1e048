//! A TCP proxy that can hold a request, go silent one way, and break at one end.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use crate::{PATIENCE, within};

struct Connection {
    client: TcpStream,
    server: TcpStream,
    loses_requests: AtomicBool,
    loses_replies: AtomicBool,
    /// Whether the server is kept from learning that the client has gone.
    hides_end: AtomicBool,
}

#[derive(Default)]
struct Shared {
    connections: Mutex<Vec<Arc<Connection>>>,
    traps: Mutex<Vec<Trap>>,
    is_down: AtomicBool,
}

/// Unless they say otherwise, its calls affect the connections that are open, and no later one.
pub struct Wire {
    pub address: String,
    shared: Arc<Shared>,
}

/// Waits for a request with a certain text, on any connection.
#[derive(Clone)]
pub struct Trap(Arc<TrapState>);

struct TrapState {
    text: String,
    fault: Fault,
    caught: OnceLock<Arc<Connection>>,
    is_released: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// The first such request is held until the trap is released.
    Hold,
    /// They all are.
    HoldAll,
    /// The first gets through, and no reply on its connection does from then on.
    LoseReply,
}

impl Wire {
    pub fn to(server: &str) -> Self {
        let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.to_owned());
        let wire = Self { address: listener.local_addr().unwrap().to_string(), shared: Arc::default() };
        let shared = wire.shared.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().map(Result::unwrap).filter(|_| !shared.is_down.load(SeqCst)) {
                let Ok(server) = TcpStream::connect(&server) else { continue };
                let _ = (client.set_nodelay(true), server.set_nodelay(true));
                let (loses_requests, loses_replies, hides_end) = Default::default();
                let connection = Arc::new(Connection { client, server, loses_requests, loses_replies, hides_end });
                shared.connections.lock().push(connection.clone());
                let (shared, same) = (shared.clone(), connection.clone());
                std::thread::spawn(move || pass_requests(&connection, &shared));
                std::thread::spawn(move || pass_replies(&same));
            }
        });
        wire
    }

    fn each(&self, change: impl Fn(&Connection)) {
        for connection in self.shared.connections.lock().iter() {
            connection.hides_end.store(true, SeqCst);
            change(connection);
        }
    }

    pub fn lose_requests(&self) {
        self.each(|it| it.loses_requests.store(true, SeqCst));
    }

    pub fn lose_replies(&self) {
        self.each(|it| it.loses_replies.store(true, SeqCst));
    }

    /// Only the client notices.
    pub fn cut(&self) {
        self.each(|it| drop(it.client.shutdown(Shutdown::Both)));
    }

    /// Both ends notice.
    pub fn close(&self) {
        self.each(|it| drop((it.client.shutdown(Shutdown::Both), it.server.shutdown(Shutdown::Both))));
    }

    /// While it is down, new connections are closed at once.
    pub fn set_down(&self, is_down: bool) {
        self.shared.is_down.store(is_down, SeqCst);
    }

    pub fn trap(&self, text: &str, fault: Fault) -> Trap {
        let (text, caught, is_released) = (text.to_owned(), OnceLock::new(), false.into());
        let trap = Trap(Arc::new(TrapState { text, fault, caught, is_released }));
        self.shared.traps.lock().push(trap.clone());
        trap
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.close();
        self.shared.connections.lock().clear();
        self.shared.traps.lock().drain(..).for_each(|trap| trap.release());
    }
}

impl Trap {
    fn caught(&self) -> &Connection {
        within(PATIENCE, &format!("a request with {:?}", self.0.text), || self.0.caught.get())
    }

    pub fn has_sprung(&self) -> bool {
        self.0.caught.get().is_some()
    }

    pub fn wait(&self) -> &Self {
        self.caught();
        self
    }

    /// Waits for the request, and breaks its connection. Only the client notices.
    pub fn cut(&self) {
        let _ = self.caught().client.shutdown(Shutdown::Both);
    }

    pub fn release(&self) {
        self.0.is_released.store(true, SeqCst);
    }

    fn apply(&self, request: &[u8], connection: &Arc<Connection>) {
        let TrapState { text, fault, caught, is_released } = &*self.0;
        let is_set = !is_released.load(SeqCst) && (*fault == Fault::HoldAll || caught.get().is_none());
        if !is_set || !request.windows(text.len()).any(|it| it == text.as_bytes()) {
            return;
        }
        connection.hides_end.store(true, SeqCst);
        connection.loses_replies.fetch_or(*fault == Fault::LoseReply, SeqCst);
        let _ = caught.set(connection.clone());
        while *fault != Fault::LoseReply && !is_released.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

fn pass_requests(connection: &Arc<Connection>, shared: &Shared) {
    let mut buffer = [0; 16 << 10];
    while let Ok(length @ 1..) = (&connection.client).read(&mut buffer) {
        let traps = shared.traps.lock().clone();
        traps.iter().for_each(|trap| trap.apply(&buffer[..length], connection));
        if !connection.loses_requests.load(SeqCst) {
            let _ = (&connection.server).write_all(&buffer[..length]);
        }
    }
    if !connection.hides_end.load(SeqCst) {
        let _ = connection.server.shutdown(Shutdown::Both);
        shared.connections.lock().retain(|it| !Arc::ptr_eq(it, connection));
    }
}

fn pass_replies(connection: &Connection) {
    let mut buffer = [0; 16 << 10];
    while let Ok(length @ 1..) = (&connection.server).read(&mut buffer) {
        if !connection.loses_replies.load(SeqCst) {
            let _ = (&connection.client).write_all(&buffer[..length]);
        }
    }
    if !connection.loses_replies.load(SeqCst) {
        let _ = connection.client.shutdown(Shutdown::Both);
    }
}
