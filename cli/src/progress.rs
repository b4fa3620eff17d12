//! Progress bars, which show on a terminal only, and a log that does not tear them.

use std::io::{self, Write};
use std::sync::LazyLock;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// A bar on stderr that goes when it is dropped. `figures` is a template of indicatif's.
pub fn bar(label: &str, figures: &str, total: u64) -> ProgressBar {
    let template = format!("{label} [{{wide_bar}}] {figures}");
    let style = ProgressStyle::with_template(&template);
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = BARS.add(ProgressBar::new(total).with_style(style.progress_chars("=> ")));
    bar.tick();
    bar.with_finish(ProgressFinish::AndClear)
}

/// Writes to stderr, above any bar.
pub struct Log;

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        BARS.suspend(|| io::stderr().write_all(line))?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}
