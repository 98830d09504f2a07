//! The WebAssembly engine, and the clock that keeps guests from holding a thread.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Thread};
use std::time::Duration;

use aegis_protocol::text::{cut, one_line};
use tracing::warn;
use wasmtime::component::{HasSelf, Linker};
use wasmtime::{Cache, CacheConfig, Config, Engine, PoolingAllocationConfig};

use super::bindings;
use super::capability::Guest;

/// The most that `memory_mb` may be.
pub const MAX_MEMORY_MB: u32 = 2048;
pub const MAX_TABLE_ELEMENTS: usize = 100_000;
/// The most instances of all policies together.
const MAX_INSTANCES: u32 = 2048;
/// How long a guest runs before other requests get a turn on its thread.
const TICK: Duration = Duration::from_millis(2);

pub struct Runtime {
    pub engine: Engine,
    pub linker: Linker<Guest>,
    ticker: Thread,
    /// Set by running guests. The ticker sleeps when a tick passes without one.
    in_use: Arc<AtomicBool>,
}

impl Runtime {
    /// Compiled code is kept in `cache_dir`, by the digest of the component and the engine's settings.
    pub fn new(cache_dir: Option<&Path>) -> anyhow::Result<Arc<Self>> {
        let engine = engine(cache_dir)?;
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_async(&mut linker).map_err(brief)?;
        bindings::Imports::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest).map_err(brief)?;

        let in_use = Arc::new(AtomicBool::new(false));
        let (weak, used) = (engine.weak(), in_use.clone());
        let ticker = thread::Builder::new().name("policy-clock".into()).spawn(move || {
            loop {
                thread::sleep(TICK);
                let was_used = used.swap(false, Ordering::SeqCst);
                let Some(()) = weak.upgrade().map(|engine| engine.increment_epoch()) else { return };
                if !was_used {
                    thread::park();
                }
            }
        })?;
        Ok(Arc::new(Self { engine, linker, ticker: ticker.thread().clone(), in_use }))
    }

    /// Call this after setting a guest's epoch deadline, so that the deadline will come.
    pub fn keep_ticking(&self) {
        if !self.in_use.load(Ordering::SeqCst) && !self.in_use.swap(true, Ordering::SeqCst) {
            self.ticker.unpark();
        }
    }
}

/// Lowers this thread's priority, and that of threads it starts, to `niceness`.
pub fn yield_to_requests(niceness: i32) {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), niceness);
}

/// An error of wasmtime's with its causes, on one line of bounded length.
pub fn brief(error: wasmtime::Error) -> anyhow::Error {
    anyhow::anyhow!(one_line(cut(&format!("{error:#}"), 600)))
}

fn engine(cache_dir: Option<&Path>) -> anyhow::Result<Engine> {
    let mut config = Config::new();
    config.epoch_interruption(true).wasm_backtrace_max_frames(None).cache(cache_dir.and_then(cache));

    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(MAX_INSTANCES)
        .total_memories(MAX_INSTANCES)
        .total_stacks(MAX_INSTANCES)
        .total_tables(4 * MAX_INSTANCES)
        .total_core_instances(32 * MAX_INSTANCES)
        .max_tables_per_module(4)
        .table_elements(MAX_TABLE_ELEMENTS)
        .max_memory_size((MAX_MEMORY_MB as usize) << 20)
        .max_unused_warm_slots(16)
        .linear_memory_keep_resident(256 * 1024);
    Engine::new(config.clone().allocation_strategy(pool)).or_else(|error| {
        warn!("the address space is too small for the pooling allocator; falling back to the slower on-demand one ({error})");
        config.memory_reservation(0).memory_guard_size(64 * 1024).memory_reservation_for_growth(1 << 20);
        Engine::new(&config).map_err(brief)
    })
}

fn cache(folder: &Path) -> Option<Cache> {
    let open = || {
        // What is in it gets run, so nobody else may write there.
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut settings = CacheConfig::new();
        settings.with_directory(std::path::absolute(folder)?);
        Cache::new(settings).map_err(brief)
    };
    open().inspect_err(|error| warn!("cannot keep compiled policies in {}: {error:#}", folder.display())).ok()
}
