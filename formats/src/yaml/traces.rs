//! Loads the traces that a document names.

use std::path::Path;

use narrows_aqm::{LinkConfig, SettingError, Trace};

use super::{Document, Fault, FileError, text};

const LARGEST_TRACE_MEGABYTES: u64 = 64;

impl Document {
    /// Loads a link's trace, if it has one, and those of its rules, from beside this file. `path` leads to the link.
    pub fn load_trace(&self, link: &mut LinkConfig, path: &[&str]) -> Result<(), FileError> {
        if let Some(trace) = &mut link.trace {
            self.load_one(trace, [link.delay.is_some(), link.loss.is_some()], path)?;
        }
        for (index, rule) in link.rules.iter_mut().flatten().enumerate() {
            if let Some(trace) = &mut rule.trace {
                let index = index.to_string();
                self.load_one(
                    trace,
                    [rule.delay.is_some(), rule.loss.is_some()],
                    &[path, &["rules", &index]].concat(),
                )?;
            }
        }
        Ok(())
    }

    fn load_one(
        &self,
        trace: &mut Trace,
        has_delay_and_loss: [bool; 2],
        path: &[&str],
    ) -> Result<(), FileError> {
        let keys: Vec<_> = path.iter().chain(&["trace"]).map(|&key| key.to_owned()).collect();
        // A name from the command line has no line, and is relative to the working folder.
        let line = self.root.line_of(&keys);
        let folder = Path::new(&self.file).parent().filter(|_| line > 0).unwrap_or(Path::new(""));
        let file = folder.join(trace.file());
        let text = text::read_table(&file, LARGEST_TRACE_MEGABYTES).map_err(|fault| fault.rule);
        text.and_then(|text| trace.load(&text).map_err(|error| error.to_string())).map_err(|rule| {
            self.error(Fault { line: Some(line), path: keys, rule: format!("{}: {rule}", file.display()) })
        })?;
        for ((key, is_set), is_traced) in
            ["delay", "loss"].into_iter().zip(has_delay_and_loss).zip(trace.gives_delay_and_loss())
        {
            SettingError::unless(!(is_set && is_traced), key, "is given by the `trace` too; remove one")
                .map_err(|error| {
                    self.locate(&path.iter().rfold(error, |error, parent| error.under(parent)))
                })?;
        }
        Ok(())
    }
}
