//! The files that are written while a router runs, each by a thread of its own.

use std::fs::File;
use std::io;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Context;
use narrows_router::{Sample, SampleWriter};

use crate::output::{OutputFile, note};

const IDLE_SLEEP: Duration = Duration::from_millis(20);

const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Writers(Vec<JoinHandle<anyhow::Result<()>>>);

impl Writers {
    /// Even opening the file is left to the thread, since a pipe may block.
    pub fn start(&mut self, file: OutputFile, write: impl FnOnce(File) -> io::Result<()> + Send + 'static) {
        self.0.push(thread::spawn(move || {
            let outcome = file.create().and_then(|opened| write(opened).with_context(|| file.failure()));
            outcome.inspect_err(|error| {
                note(format_args!("warning: {error:#}; forwarding goes on without that file"))
            })
        }));
    }

    /// Waits for them all, and gives the first failure.
    pub fn finish(self) -> anyhow::Result<()> {
        let began = Instant::now();
        while !self.0.iter().all(JoinHandle::is_finished) {
            if began.elapsed() > PATIENCE {
                note("waiting for a file to be written, or a pipe to be read; Ctrl-C gives it up");
                break;
            }
            thread::sleep(IDLE_SLEEP);
        }
        let join =
            |thread: JoinHandle<_>| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        self.0.into_iter().map(join).collect::<Vec<_>>().into_iter().collect()
    }
}

pub fn write_samples(inbox: &Receiver<Sample>, file: File) -> io::Result<()> {
    let mut writer = SampleWriter::new(file);
    loop {
        match inbox.try_recv() {
            Ok(sample) => writer.write(sample)?,
            Err(TryRecvError::Empty) => writer.flush().map(|()| thread::sleep(IDLE_SLEEP))?,
            Err(TryRecvError::Disconnected) => return writer.flush(),
        }
    }
}
