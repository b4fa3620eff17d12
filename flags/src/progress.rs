//! Progress bars, which show on a terminal only, and a log that neither tears them nor blocks.

use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;

use holdback_monitor::log::{Entry, Relay};
use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Without a thread for it, lines are written by those who log them.
static RELAY: LazyLock<Option<Relay<Vec<u8>>>> = LazyLock::new(|| {
    let write = |entry| match entry {
        Entry::Line(line) => write_now(Vec::as_slice(&line)),
        Entry::Dropped(count) => write_now(
            format!("the log was blocked, and {count} lines are missing here\n").as_bytes(),
        ),
    };
    Relay::start(write).ok()
});

/// If stderr is closed, there is nobody to tell.
fn write_now(line: &[u8]) {
    let _ = BARS.suspend(|| io::stderr().write_all(line));
}

/// A bar on stderr that goes when it is dropped. `figures` is a template of indicatif's.
pub fn bar(label: &str, figures: &str, total: u64) -> ProgressBar {
    // A log that is stuck holds the bars' lock.
    if !io::stderr().is_terminal() {
        return ProgressBar::hidden();
    }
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
        match &*RELAY {
            Some(relay) => relay.send(line.into()),
            None => write_now(line),
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
