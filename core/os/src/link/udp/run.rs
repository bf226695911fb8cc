//! Which frames can cross the kernel's UDP stack as one packet.

/// The most datagrams that every kernel will cut from one packet.
const MAX_SEGMENTS: usize = 64;

/// An IP packet's limit, less the IPv6 and UDP headers.
const MAX_BYTES: usize = u16::MAX as usize - 48;

/// A `UDP_SEGMENT` control message: the size of the datagrams to cut a message into.
#[repr(C)]
pub struct Segment {
    header: libc::cmsghdr,
    size: u16,
}

impl Segment {
    pub fn new(size: usize) -> Self {
        // SAFETY: the structure holds only integers.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (std::mem::offset_of!(Self, size) + size_of::<u16>()) as _;
        (header.cmsg_level, header.cmsg_type) = (libc::SOL_UDP, libc::UDP_SEGMENT);
        Self {
            header,
            size: size as u16,
        }
    }
}

/// How many leading frames have one size, with a shorter one after them if there is one.
///
/// A frame with no twin goes alone. It may be a size probe, and a virtual link passes a
/// segmented packet whatever its MTU.
pub fn run_length(frames: &[&mut [u8]]) -> usize {
    let size = frames.first().map_or(0, |first| first.len());
    let most = MAX_BYTES.checked_div(size).unwrap_or(0).min(MAX_SEGMENTS);
    let equal = frames
        .iter()
        .take(most)
        .take_while(|frame| frame.len() == size)
        .count();
    if equal < 2 {
        return 1;
    }
    let fits = |len| (1..size).contains(&len) && equal * size + len <= MAX_BYTES;
    let tail = equal < MAX_SEGMENTS && frames.get(equal).is_some_and(|next| fits(next.len()));
    equal + usize::from(tail)
}

#[cfg(test)]
mod tests {
    fn run_length(sizes: &[usize]) -> usize {
        let mut frames: Vec<_> = sizes.iter().map(|&size| vec![0; size]).collect();
        super::run_length(&frames.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>())
    }

    #[test]
    fn a_run_is_equal_frames_and_one_shorter() {
        assert_eq!(run_length(&[100, 100, 100, 60, 60]), 4);
        assert_eq!(run_length(&[100, 100, 101]), 2);
        assert_eq!(run_length(&[100, 100, 0]), 2);
    }

    #[test]
    fn a_frame_with_no_twin_goes_alone() {
        assert_eq!(run_length(&[9000, 60]), 1);
        assert_eq!(run_length(&[0, 0]), 1);
    }

    #[test]
    fn a_run_fits_in_one_packet() {
        assert_eq!(run_length(&[100; 70]), 64);
        assert_eq!(run_length(&[9000; 8]), 7);
        assert_eq!(run_length(&[16000, 16000, 16000, 16000, 1487]), 5);
        assert_eq!(run_length(&[16000, 16000, 16000, 16000, 1488]), 4);
    }
}
