//! The receives that wait for messages, and the messages that wait for receives.
//!
//! A search looks at the oldest few entries, which in most programs is all that it takes. Only
//! when that fails are the entries put in an index. So the usual match pays for no index, and no
//! match takes longer for what waits with other sources or tags.

mod list;
mod posted;
mod unexpected;

pub(crate) use list::Key;
pub(crate) use posted::{Matched, Posted, Receive};
pub use unexpected::Claim;
pub(crate) use unexpected::{Body, Unexpected};

#[cfg(test)]
mod tests {
    use mbcf_user::Handle;

    use super::*;
    use crate::selector::{PeerIndex, Selector};
    use crate::{Address, Buffer, Envelope, Message, Pattern};

    /// A source, a tag and the bits to ignore.
    type Wanted = (Option<u32>, Option<u64>, u64);

    fn accepts((from, wanted, ignore): Wanted, (source, tag): (u32, Option<u64>)) -> bool {
        from.is_none_or(|from| from == source)
            && wanted.map(|bits| bits | ignore) == tag.map(|bits| bits | ignore)
    }

    /// The lists grow to hundreds of entries and shrink again, under more classes than are indexed.
    #[test]
    fn both_queues_find_what_a_search_in_order_finds() {
        let mut random = fastrand::Rng::with_seed(3);
        let (mut posted, mut unexpected) = (Posted::default(), Unexpected::default());
        let (mut receives, mut messages) = (Vec::new(), Vec::new());
        for number in 0..20_000_usize {
            let (source, tag) = (
                random.u32(..4),
                Some(random.u64(..65)).filter(|it| *it < 64),
            );
            let from = (random.u8(..4) > 0).then_some(source);
            let wanted = (from, tag, random.u64(..64) & random.u64(..64) & 0x2b);
            let pattern = tag.map_or(Pattern::untagged(), Pattern::tag);
            let selector = Selector::new(&pattern.ignoring(wanted.2), from.map(PeerIndex));
            if random.u8(..10) < if number / 1000 % 2 == 0 { 7 } else { 2 } {
                posted.push(Receive::new(selector, Buffer::default(), number));
                receives.push((number, wanted));
                let message = Message {
                    source: Address::new(Handle::from_bytes([0; _]), 0),
                    envelope: Envelope {
                        tag,
                        ..Envelope::default()
                    },
                    len: number,
                };
                unexpected.push(Claim::new(PeerIndex(source), message, Body::Here(vec![])));
                messages.push((number, (source, tag)));
                continue;
            }
            let first = receives.iter().position(|it| accepts(it.1, (source, tag)));
            let found = posted.find(PeerIndex(source), tag);
            assert_eq!(
                found.map(|key| posted.remove(key).token),
                first.map(|at| receives.remove(at).0)
            );
            let first = messages.iter().position(|it| accepts(wanted, it.1));
            let first = first.map(|at| messages.remove(at).0);
            assert_eq!(unexpected.peek(&selector).map(|it| it.len), first);
            assert_eq!(unexpected.take(&selector).map(|it| it.message.len), first);
        }
    }
}
