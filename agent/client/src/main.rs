//! The `aegis` command.

fn main() -> std::process::ExitCode {
    aegis_client::cli::main()
}
