//! End-to-end tests: real processes, real WebRTC and real components, all on loopback or in
//! network namespaces of their own.
//!
//! A test that needs something this machine lacks is shown as ignored, with the reason.
//! `tests/run` installs everything, and makes a missing tool an error.
#![allow(clippy::unwrap_used, reason = "a failed step should fail its test")]

#[macro_use]
mod harness;

mod admission;
mod authn;
mod builds;
mod capabilities;
mod commands;
mod grants;
mod languages;
mod networks;
mod pacing;
mod policies;
mod rehearsal;
mod reload;
mod sandbox;
mod sessions;
mod terminals;
mod toolchain;
mod wasm;
mod workspaces;

fn main() -> std::process::ExitCode {
    let topics = [
        sessions::tests(),
        admission::tests(),
        builds::tests(),
        languages::tests(),
        toolchain::tests(),
        rehearsal::tests(),
        capabilities::tests(),
        authn::tests(),
        commands::tests(),
        grants::tests(),
        networks::tests(),
        pacing::tests(),
        policies::tests(),
        reload::tests(),
        sandbox::tests(),
        terminals::tests(),
        wasm::tests(),
        workspaces::tests(),
    ];
    let mut arguments = libtest_mimic::Arguments::from_args();
    // Most of a test's time goes into waiting for a grant or a window to run out.
    arguments.test_threads.get_or_insert(4);
    libtest_mimic::run(&arguments, topics.into_iter().flatten().collect()).exit_code()
}
