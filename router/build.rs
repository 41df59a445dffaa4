//! Compiles the XDP program with clang, which `xsk-rs` needs as well.

use std::env;
use std::path::Path;
use std::process::Command;

const SOURCE: &str = "bpf/redirect.c";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    let status = Command::new(&clang)
        .args(["-O2", "-Wall", "-Werror", "-target", target, "-c", SOURCE, "-o"])
        .arg(Path::new(&env::var("OUT_DIR")?).join("redirect.o"))
        .status()
        .map_err(|error| format!("cannot run {clang} ({error}); run scripts/setup"))?;
    if status.success() { Ok(()) } else { Err(format!("{clang} could not compile {SOURCE}").into()) }
}
