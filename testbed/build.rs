//! Takes plotly.js from the `plotly` crate, for the report.

use std::error::Error;
use std::path::PathBuf;

fn main() -> Result<(), Box<dyn Error>> {
    // The crate gives it in a script element, and then MathJax, which no report needs.
    let elements = plotly::Plot::offline_js_sources();
    let script = elements.split_once('>').and_then(|(_, rest)| rest.split_once("</script>"));
    let (script, _) =
        script.filter(|(script, _)| script.contains("plotly.js v")).ok_or("no plotly.js in the crate")?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("plotly.js"), script)?;
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
