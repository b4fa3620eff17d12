//! One client: its bytes in, its commands in flight and its bytes out.
//!
//! Pressure travels backwards. A full output stops the pipeline, a full pipeline stops the parser,
//! and the socket is read only when the parser asks for more. There is one exception: behind a write
//! that is queued, a pipeline's worth of requests is read ahead, so that their timeouts run meanwhile.

use std::io::{self, ErrorKind};
use std::task::Waker;

use holdback::Key;
use mio::event::Event;
use mio::{Interest, Registry, Token};

use super::buffers::{Buffers, Spares};
use super::input::Received;
use super::stream::Stream;
use crate::command::executor::Executor;
use crate::command::pipeline::{MAX_COMMANDS, MAX_HELD_BYTES};
use crate::command::{Action, Answer};
use crate::counters::Seat;
use crate::wire::{Encoder, Parser};

/// A turn ends after this many steps of the parser or this many reads, so that others get theirs.
const STEPS_PER_TURN: usize = 512;
const READS_PER_TURN: usize = 4;
/// How many steps to look ahead, for values to load, while commands wait.
const PREFETCH_STEPS: usize = 256;

/// How a turn ended.
pub(super) enum Turn {
    /// The socket or the waker will tell when there is more to do.
    Waiting,
    /// There is more to do now.
    Unfinished,
    /// Writes have started that nobody has asked to sync. [`Connection::reply`] is due once the
    /// round's other connections have started theirs, so that all share one sync.
    Unsynced,
    Closed,
}

/// Why no more commands were started.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pause {
    NeedsInput,
    /// The next request, of so many bytes, must wait for earlier ones.
    NeedsAnswers {
        request_bytes: usize,
    },
    OutputFull,
    TurnOver,
    /// No command will ever start again.
    Ended,
}

pub(super) struct Connection {
    pub is_scheduled: bool,
    // Declared before the stream, so that a client who sees the close finds its seat free.
    _seat: Seat,
    stream: Box<dyn Stream>,
    waker: Waker,
    parser: Parser,
    encoder: Encoder,
    buffers: Option<Box<Buffers>>,
    pause: Pause,
    interest: Interest,
    /// How many bytes at the front of the input have been searched for values to load.
    prefetched_bytes: usize,
    is_readable: bool,
    /// The client's end of stream is on its way, and no further event will announce it.
    saw_hang_up: bool,
    has_ended: bool,
    /// No further answer is sent.
    is_mute: bool,
}

impl Connection {
    pub fn new(stream: Box<dyn Stream>, seat: Seat, parser: Parser, waker: Waker) -> Self {
        Self {
            is_scheduled: false,
            _seat: seat,
            stream,
            waker,
            parser,
            encoder: Encoder::default(),
            buffers: None,
            pause: Pause::NeedsInput,
            interest: Interest::READABLE,
            prefetched_bytes: 0,
            is_readable: false,
            saw_hang_up: false,
            has_ended: false,
            is_mute: false,
        }
    }

    pub fn notice(&mut self, event: &Event) {
        self.saw_hang_up |= event.is_read_closed() || event.is_error();
        self.is_readable |= event.is_readable() || self.saw_hang_up;
    }

    /// Starts no more commands, and closes once those in flight are answered.
    pub fn wind_down(&mut self) {
        self.has_ended = true;
    }

    pub fn take_turn(&mut self, executor: &Executor, spares: &mut Spares) -> io::Result<Turn> {
        let mut buffers = self.buffers.take().unwrap_or_else(|| spares.lend());
        self.finish_commands(&mut buffers, executor);
        self.pause = self.read_and_start(&mut buffers, executor)?;
        buffers.input.shrink();

        let is_unsynced = executor.shares_syncs && !buffers.pipeline.is_empty();
        self.buffers = Some(buffers);
        match is_unsynced {
            true => Ok(Turn::Unsynced),
            false => self.reply(executor, spares),
        }
    }

    /// The second half of a turn.
    pub fn reply(&mut self, executor: &Executor, spares: &mut Spares) -> io::Result<Turn> {
        let mut buffers = self.buffers.take().unwrap_or_else(|| spares.lend());
        // Whatever the pipeline still holds after this has either the waker or a full output.
        let freed_pipeline = self.finish_commands(&mut buffers, executor);
        let (was_full, unsent_bytes) = (buffers.output.is_full(), buffers.output.len());
        let sent = buffers.output.send(&mut self.stream);
        let tally = executor.tally();
        tally.bytes_written.add(unsent_bytes - buffers.output.len());
        tally
            .conn_yields
            .add((self.pause == Pause::TurnOver).into());
        match sent {
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
        if buffers.output.is_full() {
            buffers.pipeline.shed_loads();
        }

        let can_go_on = self.pause == Pause::TurnOver
            || (self.is_mute && self.pause != Pause::Ended)
            || (matches!(self.pause, Pause::NeedsAnswers { .. }) && freed_pipeline)
            || (was_full && !buffers.output.is_full());
        let has_finished = self.pause == Pause::Ended && buffers.pipeline.is_empty();
        match buffers.are_empty() {
            true => spares.take_back(buffers),
            false => self.buffers = Some(buffers),
        }
        Ok(match (has_finished && !self.has_unsent(), can_go_on) {
            (true, _) => Turn::Closed,
            (false, true) => Turn::Unfinished,
            (false, false) => Turn::Waiting,
        })
    }

    /// Asks to hear of room in the socket only while replies wait for it.
    pub fn update_interest(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        let wanted = if self.has_unsent() {
            Interest::READABLE | Interest::WRITABLE
        } else {
            Interest::READABLE
        };
        if std::mem::replace(&mut self.interest, wanted) != wanted {
            registry.reregister(&mut self.stream, token, wanted)?;
        }
        Ok(())
    }

    fn has_unsent(&self) -> bool {
        (self.buffers.as_ref()).is_some_and(|buffers| !buffers.output.is_empty())
            || self.stream.has_unsent()
    }

    fn read_and_start(&mut self, buffers: &mut Buffers, executor: &Executor) -> io::Result<Pause> {
        let mut steps_left = STEPS_PER_TURN;
        let mut reads_left = READS_PER_TURN;
        loop {
            let pause = self.start_commands(buffers, executor, &mut steps_left);
            let wants_input = match pause {
                Pause::NeedsInput => true,
                Pause::NeedsAnswers { request_bytes } => {
                    let limit_bytes = MAX_HELD_BYTES.min(request_bytes * MAX_COMMANDS);
                    buffers.pipeline.has_queued_write() && buffers.input.has_room(limit_bytes)
                }
                Pause::OutputFull | Pause::TurnOver | Pause::Ended => false,
            };
            if !wants_input || !self.is_readable {
                return Ok(pause);
            }
            if reads_left == 0 {
                return Ok(Pause::TurnOver);
            }
            reads_left -= 1;
            let held_bytes = buffers.input.bytes().len();
            let received = buffers.input.receive(&mut self.stream);
            (executor.tally().bytes_read).add(buffers.input.bytes().len() - held_bytes);
            match received {
                Ok(Received::Plenty) => {}
                // New bytes bring a new event, which saves the read that would only say "none".
                Ok(Received::All) => {
                    self.is_readable = self.saw_hang_up || self.stream.may_hold_back();
                }
                // The requests that wait are still run, and a later read finds the end again.
                Ok(Received::End) if pause != Pause::NeedsInput => return Ok(pause),
                Ok(Received::End) => self.has_ended = true,
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.is_readable = false,
                Err(error) => return Err(error),
            }
        }
    }

    fn start_commands(
        &mut self,
        buffers: &mut Buffers,
        executor: &Executor,
        steps_left: &mut usize,
    ) -> Pause {
        loop {
            if self.has_ended || self.is_mute || self.parser.has_ended() {
                return Pause::Ended;
            } else if buffers.output.is_full() {
                return Pause::OutputFull;
            } else if buffers.input.bytes().is_empty() {
                return Pause::NeedsInput;
            } else if *steps_left == 0 {
                return Pause::TurnOver;
            }
            *steps_left -= 1;

            // A request that must wait stays in the input, to be parsed again.
            let mut parser = self.parser;
            let step = parser.parse(buffers.input.bytes());
            if let Some(request) = &step.request {
                let (command, reply) = (&request.command, &request.reply);
                if !buffers.pipeline.admits(executor, command) {
                    if buffers.pipeline.has_queued_write() {
                        self.prefetch(buffers, executor);
                    }
                    let request_bytes = step.consumed;
                    return Pause::NeedsAnswers { request_bytes };
                }
                let arrived = buffers.input.arrival_of(step.consumed);
                if let Some(answer) =
                    (buffers.pipeline).start(executor, command, arrived, reply, &self.waker)
                {
                    // Nothing waits on a locked connection, so its login always ends here.
                    if matches!((&command.action, &answer), (Action::Login, Answer::Done)) {
                        parser.unlock();
                    }
                    let output = &mut buffers.output;
                    if tells(&mut self.is_mute, executor, &command.action, &answer) {
                        (self.encoder).encode(output, reply, &command.action, &command.key, answer);
                    }
                }
            }
            self.parser = parser;
            if step.is_stuck() {
                buffers.input.forget_arrivals();
                return Pause::NeedsInput;
            }
            let consumed = step.consumed;
            self.prefetched_bytes = self.prefetched_bytes.saturating_sub(consumed);
            buffers.input.consume(consumed);
            if buffers.pipeline.is_loading() {
                self.prefetch(buffers, executor);
            }
        }
    }

    /// Writes keep their order, and few reads may load at once, so a run of misses would take many loads.
    /// Loading ahead lets them go together.
    fn prefetch(&mut self, buffers: &Buffers, executor: &Executor) {
        if self.prefetched_bytes > 0 {
            return;
        }
        let (mut parser, mut keys, mut starts) = (self.parser, Vec::new(), Vec::new());
        for _ in 0..PREFETCH_STEPS {
            let step = parser.parse(&buffers.input.bytes()[self.prefetched_bytes..]);
            if step.is_stuck() {
                break;
            }
            if let Some(request) =
                (step.request.as_ref()).filter(|it| it.command.action.needs_value())
                && !executor.config.is_volatile(&request.command.key)
            {
                keys.push(Key::new(&request.command.key));
                starts.push(self.prefetched_bytes);
            }
            self.prefetched_bytes += step.consumed;
        }
        if let Some(first_left) = starts.get(executor.prefetch(&keys)) {
            self.prefetched_bytes = *first_left;
        }
    }

    /// Encodes the answers that are next in line, and tells whether there were any.
    fn finish_commands(&mut self, buffers: &mut Buffers, executor: &Executor) -> bool {
        let (pipeline, output) = (&mut buffers.pipeline, &mut buffers.output);
        let mut any = false;
        while !output.is_full()
            && pipeline.finish(executor, &self.waker, |reply, action, key, answer| {
                if tells(&mut self.is_mute, executor, action, &answer) {
                    self.encoder.encode(output, reply, action, key, answer);
                }
            })
        {
            any = true;
        }
        any
    }
}

/// Whether the client gets this answer, and not a closed connection.
#[inline]
fn tells(is_mute: &mut bool, executor: &Executor, action: &Action, answer: &Answer) -> bool {
    *is_mute |= matches!((action, answer), (Action::Get, Answer::Failed(_)))
        && executor.config.hangs_up_on_failed_get;
    !*is_mute
}
