//! The Aegis agent: it takes work from a host, believes only signed grants, and runs builds and
//! terminals in a sandbox.
//!
//! [`admission`] is the whole trust boundary. A program that embeds [`Agent`] must call
//! [`sandbox::run_helper_if_asked`] first in its `main`, because jobs start as copies of it.

pub mod admission;
mod agent;
pub mod cli;
pub mod config;
mod data_dir;
mod ledger;
pub mod recipe;
pub mod sandbox;
mod session;
mod task;
mod uplink;
mod workspace;

pub use agent::{Agent, Shutdown};
pub use config::{Config, Settings};
