//! The terminal, taken over for a display that redraws itself.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use mbcf_os::poll;
use mbcf_os::process::Termination;
use nix::sys::termios::{
    LocalFlags, SetArg, SpecialCharacterIndices, Termios, tcgetattr, tcsetattr,
};

use crate::output::print;

/// The alternate screen, with no cursor and no wrapping.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[2K";
const CLEAR_BELOW: &str = "\x1b[J";

/// Dropping it gives the terminal back. Unless it is live, it only pauses.
pub struct Screen {
    termination: Termination,
    is_live: bool,
    /// The keyboard's settings as they were.
    keyboard: Option<Termios>,
}

impl Screen {
    pub fn new(is_live: bool) -> Result<Self> {
        let screen = Self {
            termination: Termination::new()?,
            is_live,
            keyboard: tcgetattr(io::stdin()).ok().filter(|_| is_live),
        };
        if let Some(mut raw) = screen.keyboard.clone() {
            // Ctrl-Z and Ctrl-\ would leave the shell on this screen, so keys raise no signals.
            raw.local_flags -= LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG;
            raw.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
            tcsetattr(io::stdin(), SetArg::TCSANOW, &raw)?;
        }
        if is_live {
            print(ENTER)?;
        }
        Ok(screen)
    }

    pub fn is_live(&self) -> bool {
        self.is_live
    }

    /// What to print in order to show `text`.
    pub fn frame(&self, text: &str) -> String {
        if !self.is_live {
            return format!("{text}\n");
        }
        let rows = rustix::termios::tcgetwinsize(io::stdout()).map_or(0, |size| size.ws_row);
        let rows = if rows < 2 { 24 } else { usize::from(rows) };
        let lines = text.lines().take(rows - 1);
        let lines: String = lines.map(|line| format!("{CLEAR_LINE}{line}\n")).collect();
        format!("{HOME}{lines}{CLEAR_BELOW}")
    }

    /// Returns false if the user has asked to leave.
    pub fn pause(&self, time: Duration) -> bool {
        let (start, stdin) = (Instant::now(), io::stdin());
        let watched = [self.termination.as_fd(), stdin.as_fd()];
        let watched = &watched[..1 + usize::from(self.keyboard.is_some())];
        while let Some(left) = time.checked_sub(start.elapsed()) {
            let (ready, mut key) = (poll::wait(watched, Some(left)), [0]);
            let has_hung_up = ready == 0b10 && nix::unistd::read(&stdin, &mut key) != Ok(1);
            if ready & 0b01 != 0 || has_hung_up || b"qQ\x03\x04".contains(&key[0]) {
                return false;
            }
        }
        true
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        if let Some(keyboard) = &self.keyboard {
            _ = tcsetattr(io::stdin(), SetArg::TCSAFLUSH, keyboard);
        }
        if self.is_live {
            _ = print(LEAVE);
        }
    }
}
