//! Keeps a sender from getting far ahead of whoever uses its messages.

use aegis_protocol::frame::{MAX_SEGMENT_BYTES, MAX_SEGMENT_FRAMES, MAX_UNACKNOWLEDGED};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{Channel, LinkError};

/// One sender's credit on one channel.
///
/// Messages are sent in segments, the last of each asking for an acknowledgement. A segment is a
/// quarter of a second's budget, so about one second's worth is ever in flight.
pub struct Credit {
    segments: Semaphore,
    /// The bytes and messages in the open segment.
    open: Mutex<(u64, u32)>,
}

impl Credit {
    /// Waits until a message of `len` bytes may go, and says whether it must ask for an
    /// acknowledgement.
    pub async fn spend(&self, channel: &Channel, len: usize) -> Result<bool, LinkError> {
        if self.open.lock().1 == 0 {
            channel.until_closed(self.segments.acquire()).await?.map_err(|_| LinkError::Closed)?.forget();
        }
        let limits = channel.limits();
        let mut open = self.open.lock();
        *open = (open.0 + len as u64, open.1 + 1);
        let is_full = open.0 >= (limits.bytes_per_second() / 4).min(MAX_SEGMENT_BYTES)
            || open.1 >= (limits.max_message_rate / 4).min(MAX_SEGMENT_FRAMES);
        if is_full {
            *open = (0, 0);
        }
        Ok(is_full)
    }

    /// Counts an acknowledgement. More than were asked for earn nothing.
    pub fn acknowledge(&self) {
        if self.segments.available_permits() < MAX_UNACKNOWLEDGED {
            self.segments.add_permits(1);
        }
    }
}

impl Default for Credit {
    fn default() -> Self {
        Self { segments: Semaphore::new(MAX_UNACKNOWLEDGED), open: Mutex::new((0, 0)) }
    }
}
