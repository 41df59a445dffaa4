//! Headless Chromium, driven by its DevTools protocol. It runs in an empty network namespace.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdin, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use narrows_testbed::net::{Namespace, Process};
use serde_json::{Value, json};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(30);
/// The protocol's pipes are descriptors 3 and 4.
const LAUNCH: &str =
    r#"exec "$(command -v chromium-headless-shell || command -v chromium)" "$@" 3<&0 4>&1 >/dev/null"#;
const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync";

/// One page. Dropping it ends the browser.
pub struct Browser {
    _process: Process,
    input: ChildStdin,
    messages: Receiver<Value>,
    session: Value,
    last_id: u64,
    /// What the page has reported, in order.
    pub events: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    /// A blank page of this width.
    pub fn start(width: u32) -> Result<Self> {
        let profile = tempfile::tempdir()?;
        let mut command = Namespace::new()?.command("/bin/sh");
        command.args(["-c", LAUNCH, "sh"]).args(FLAGS.split_whitespace());
        // Chromium has no sandbox for root.
        command.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        let mut process =
            Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()))?;
        let (input, output) = process.stdin.take().zip(process.stdout.take()).context("no pipes")?;
        let (sender, messages) = mpsc::channel();
        std::thread::spawn(move || {
            let texts = BufReader::new(output).split(0).map_while(Result::ok);
            texts
                .filter_map(|text| serde_json::from_slice(&text).ok())
                .try_for_each(|message| sender.send(message))
        });
        let mut browser = Self {
            _process: process,
            input,
            messages,
            session: Value::Null,
            last_id: 0,
            events: Vec::new(),
            _profile: profile,
        };
        let target = browser
            .call("Target.createTarget", json!({ "url": "about:blank" }))
            .context("Chromium did not start")?;
        let attached = browser
            .call("Target.attachToTarget", json!({ "targetId": target["targetId"], "flatten": true }))?;
        browser.session = attached["sessionId"].clone();
        for domain in ["Page", "Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}))?;
        }
        let screen = json!({ "width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false });
        browser.call("Emulation.setDeviceMetricsOverride", screen)?;
        Ok(browser)
    }

    /// Gives a command's result.
    pub fn call(&mut self, method: &str, parameters: Value) -> Result<Value> {
        self.last_id += 1;
        let mut request = json!({ "id": self.last_id, "method": method, "params": parameters });
        if !self.session.is_null() {
            request["sessionId"] = self.session.clone();
        }
        self.input.write_all(format!("{request}\0").as_bytes())?;
        loop {
            let mut message = self.messages.recv_timeout(PATIENCE).context(method.to_owned())?;
            if message["id"] == self.last_id {
                ensure!(message["error"].is_null(), "{method}: {}", message["error"]);
                return Ok(message["result"].take());
            }
            self.events.push(message);
        }
    }

    /// Loads a file, and waits until it has.
    pub fn open(&mut self, file: &Path) -> Result<()> {
        self.call("Page.navigate", json!({ "url": format!("file://{}", file.canonicalize()?.display()) }))?;
        self.wait_until("location.protocol == 'file:' && document.readyState == 'complete'")
    }

    /// The value of some JavaScript.
    pub fn evaluate(&mut self, expression: &str) -> Result<Value> {
        let mut outcome =
            self.call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true }))?;
        ensure!(outcome["exceptionDetails"].is_null(), "{expression}: {}", outcome["exceptionDetails"]);
        Ok(outcome["result"]["value"].take())
    }

    /// Waits until some JavaScript is true.
    pub fn wait_until(&mut self, condition: &str) -> Result<()> {
        let began = Instant::now();
        while self.evaluate(condition)? != true {
            ensure!(began.elapsed() < PATIENCE, "it never happened that {condition}");
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// Moves, presses or releases the mouse: `mouseMoved`, `mousePressed` or `mouseReleased`.
    pub fn mouse(&mut self, kind: &str, [x, y]: [f64; 2], is_down: bool) -> Result<()> {
        let button = if is_down || kind == "mouseReleased" { "left" } else { "none" };
        let event = json!({ "type": kind, "x": x, "y": y, "button": button, "buttons": u8::from(is_down), "clickCount": 1 });
        self.call("Input.dispatchMouseEvent", event).map(drop)
    }
}
