//! A TCP connection between a client and a server that can go silent one way, and break at one end.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

struct Connection {
    client: TcpStream,
    /// Kept open, so that the server does not learn of a break.
    _server: TcpStream,
    loses_requests: AtomicBool,
    loses_replies: AtomicBool,
}

/// Its calls affect the connections that are open, and no later one.
pub struct Wire {
    pub address: String,
    connections: Arc<Mutex<Vec<Arc<Connection>>>>,
}

impl Wire {
    pub fn to(server: &str) -> Self {
        let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.to_owned());
        let wire = Self { address: listener.local_addr().unwrap().to_string(), connections: Arc::default() };
        let connections = wire.connections.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().map(Result::unwrap) {
                let Ok(server) = TcpStream::connect(&server) else { continue };
                let twin = |stream: &TcpStream| stream.try_clone().unwrap();
                let ends = [(twin(&client), twin(&server), true), (twin(&server), twin(&client), false)];
                let (loses_requests, loses_replies) = Default::default();
                let connection = Arc::new(Connection { client, _server: server, loses_requests, loses_replies });
                connections.lock().push(connection.clone());
                for (from, to, are_requests) in ends {
                    let it = connection.clone();
                    std::thread::spawn(move || {
                        copy(from, to, if are_requests { &it.loses_requests } else { &it.loses_replies })
                    });
                }
            }
        });
        wire
    }

    pub fn lose_requests(&self) {
        self.connections.lock().iter().for_each(|it| it.loses_requests.store(true, SeqCst));
    }

    pub fn lose_replies(&self) {
        self.connections.lock().iter().for_each(|it| it.loses_replies.store(true, SeqCst));
    }

    /// Only the client notices.
    pub fn cut(&self) {
        self.connections.lock().iter().for_each(|it| drop(it.client.shutdown(Shutdown::Both)));
    }
}

fn copy(mut from: TcpStream, mut to: TcpStream, loses: &AtomicBool) {
    let mut buffer = [0; 16 << 10];
    let _ = to.set_nodelay(true);
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if !loses.load(SeqCst) {
            let _ = to.write_all(&buffer[..length]);
        }
    }
}
