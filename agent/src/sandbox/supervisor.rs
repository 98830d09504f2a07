//! The first stage: sets the limits, starts the second, and leaves no process behind.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::Context;
use rustix::io::Errno;
use rustix::process::{self, Pid, Resource, Rlimit, Signal, WaitOptions};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tokio::signal::unix::{SignalKind, signal};

use super::plan::{Backend, Plan, SELF, Stage};
use super::{bubblewrap, processes};
use crate::config;

/// Without a cgroup this counts all of the user's threads, the agent's and other jobs' too.
const MAX_USER_TASKS: u64 = 8192;

/// Returns the command's exit status, or 128 plus the signal that ended it.
#[tokio::main(flavor = "current_thread")]
pub async fn run(plan: &Plan) -> anyhow::Result<i32> {
    let agent = process::getppid();
    let (mut told_to_stop, mut child_ended) =
        (signal(SignalKind::terminate())?, signal(SignalKind::child())?);
    // A signal that the agent was started ignoring would stay ignored in the job. A handled one
    // goes back to its default there.
    for kind in [SignalKind::interrupt(), SignalKind::quit(), SignalKind::hangup()] {
        drop(signal(kind)?);
    }
    process::set_parent_process_death_signal(Some(Signal::TERM))?;
    anyhow::ensure!(process::getppid() == agent, "the agent is gone");
    process::setsid()?;
    // Orphans come to this process, however they detach themselves.
    process::set_child_subreaper(Some(process::getpid()))?;
    close_fds::set_fds_cloexec(3, &[]);
    take_on_limits(plan).context("cannot set the job's limits")?;

    let mut second_stage = match &plan.backend {
        Backend::Bubblewrap { bwrap, helper } => bubblewrap::command(plan, bwrap, helper),
        Backend::Landlock => Command::new(SELF),
    };
    let child = Pid::from_child(&second_stage.arg(Stage::Confine.argument()).spawn()?);
    let status = loop {
        match process::wait(WaitOptions::NOHANG)? {
            Some((pid, status)) if pid == child => {
                break status.exit_status().unwrap_or(128 + status.terminating_signal().unwrap_or(0));
            }
            Some(_) => {}
            None => tokio::select! {
                _ = child_ended.recv() => {}
                _ = told_to_stop.recv() => break 128 + Signal::KILL.as_raw(),
            },
        }
    };
    end_descendants();
    Ok(status)
}

fn end_descendants() {
    loop {
        match process::wait(WaitOptions::NOHANG) {
            Err(Errno::CHILD) => return,
            Ok(Some(_)) => {}
            _ => {
                processes::signal_descendants(process::getpid(), 0, Signal::KILL);
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

fn take_on_limits(plan: &Plan) -> anyhow::Result<()> {
    lower(Resource::Core, 0)?;
    lower(Resource::Fsize, plan.max_file_bytes)?;
    for file in &plan.cgroup_files {
        fs::write(file, "0")?;
    }
    if plan.cgroup_files.is_empty() {
        let millicores = u64::from(plan.resources.cpu_millicores);
        // The address space limit would also count what runtimes only reserve.
        lower(Resource::Data, config::bytes(plan.resources.memory_mb))?;
        lower(Resource::Cpu, (u64::from(plan.resources.run_secs) * millicores).div_ceil(1000))?;
        lower(Resource::Nproc, MAX_USER_TASKS)?;
        pin_to_cores(usize::try_from(millicores.div_ceil(1000))?)?;
    }
    Ok(())
}

fn lower(resource: Resource, limit: u64) -> rustix::io::Result<()> {
    let limit = Some(process::getrlimit(resource).maximum.map_or(limit, |maximum| maximum.min(limit)));
    process::setrlimit(resource, Rlimit { current: limit, maximum: limit })
}

fn pin_to_cores(count: usize) -> rustix::io::Result<()> {
    let allowed = sched_getaffinity(None)?;
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect();
    let mut chosen = CpuSet::new();
    // Starting anywhere keeps small jobs from all landing on the first core.
    cores
        .iter()
        .cycle()
        .skip(rand::random_range(0..cores.len().max(1)))
        .take(count.clamp(1, cores.len().max(1)))
        .for_each(|core| chosen.set(*core));
    sched_setaffinity(None, &chosen)
}
