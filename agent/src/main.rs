//! The agent, with the keys that it trusts compiled in.

fn main() -> std::process::ExitCode {
    aegis_agent::cli::main(option_env!("AEGIS_TRUSTED_KEYS"))
}
