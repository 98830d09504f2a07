//! The Aegis client: gets a grant, reaches an agent over WebRTC, and builds or opens a terminal.
//!
//! ```no_run
//! use aegis_client::{Build, Client, Config};
//!
//! # async fn example() -> Result<(), aegis_client::Error> {
//! let client = Client::new(Config::from_variables(&std::env::vars_os().collect())?);
//! let outcome = client.build(Build::new("firmware")?, |event| println!("{event:?}")).await?;
//! for artifact in outcome.artifacts {
//!     println!("{} {}", artifact.sha256, artifact.file.display());
//! }
//! # Ok(())
//! # }
//! ```

mod build;
pub mod cli;
mod client;
mod config;
pub mod doctor;
mod error;
mod mcp;
mod pins;
mod session;
mod terminal;

pub use build::{Artifact, Build, BuildEvent, Outcome, Project};
pub use client::Client;
pub use config::Config;
pub use error::Error;
pub use pins::Pins;
pub use session::{JobOptions, Session};
pub use terminal::{Output, Terminal};
