//! Compiles the XDP programs with clang.

use std::env;
use std::path::Path;
use std::process::Command;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let target = if env::var("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    for program in ["bridge", "route"] {
        let source = format!("bpf/{program}.c");
        let status = Command::new(&clang)
            .args(["-O2", "-Wall", "-Werror", "-fno-strict-aliasing", "-target", target])
            // Clang 20 would choose v3, whose atomic instructions need Linux 5.12.
            .args(["-mcpu=v1", "-c", &source, "-o"])
            .arg(Path::new(&env::var("OUT_DIR")?).join(format!("{program}.o")))
            .status()
            .map_err(|error| format!("cannot run {clang} ({error}); run scripts/setup"))?;
        if !status.success() {
            return Err(format!("{clang} could not compile {source}").into());
        }
    }
    Ok(())
}
