//! The `aegis-host` command.

/// A decision's record is freed by the log's thread, which is the C library's slow path.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    // On huge pages this allocator holds twice the memory.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    aegis_host::cli::main()
}
