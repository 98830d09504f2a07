//! What agent and client share to reach the host and each other.
//!
//! From the wire up: a [`Peer`] is one WebRTC connection, a [`Channel`] paces one data channel, a
//! [`Pipe`] adds frames and acknowledgements, and [`StreamWriter`] and [`StreamReader`] carry
//! streams of any length over a pipe.

mod channel;
mod credit;
mod flight;
mod handshake;
mod host;
mod network;
mod peer;
mod pipe;
mod sockets;
mod stream;

use std::time::{Duration, SystemTime};

use aegis_protocol::frame::FrameError;

pub use channel::{Channel, Inbound, Message};
pub use credit::Credit;
pub use host::{Host, HostError, HostOptions};
pub use network::{Network, PortRange};
pub use peer::{Certificate, Peer, PeerEvents, RawChannel, Route};
pub use pipe::Pipe;
pub use stream::{StreamReader, StreamWriter};

/// Why a connection or one of its channels cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error("the connection was lost")]
    Lost,
    #[error("the channel was closed")]
    Closed,
    #[error("the grant no longer allows the channel")]
    Withdrawn,
    #[error("the peer sent more than its grant allows")]
    Overrun,
    #[error(transparent)]
    Frame(#[from] FrameError),
    #[error("the peer broke the protocol: {0}")]
    Protocol(String),
    #[error("cannot set up WebRTC: {0}")]
    Setup(String),
}

/// The time since the Unix epoch, or zero on a clock set before it.
pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
