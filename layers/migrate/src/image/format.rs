//! The bytes of an image, which `docs/migration.md` lays out.
//!
//! The magic, the version, the length and the checksum keep their places in every version, so that
//! a damaged image is told apart from a later one.

use std::ops::Range;

use mbcf_user::dir::{Flags, Holding, MAX_CONTENTS};
use mbcf_user::raw::{Layout, RegionLayout};
use mbcf_user::{Key, Rights};
use mdir::{Codec, Party};

use crate::{Error, MAX_IMAGE, Result};

const MAGIC: &[u8] = b"MBCFTASK";
const VERSION: u32 = 1;

/// Where the length of the whole image lies.
const LENGTH: Range<usize> = 12..20;
const CHECKSUM: usize = 4;

/// The most that describes one region.
const REGION_LAYOUT: usize = 27;

/// What an image holds. The ranges are of its bytes.
#[derive(Debug)]
pub(crate) struct Parts {
    pub origin: Party,
    pub key: Key,
    pub state: Range<usize>,
    pub holdings: Vec<Holding>,
    pub layout: Layout,
    /// One for each region of `layout`.
    pub memory: Vec<Range<usize>>,
}

/// `copy` fills a buffer from a logical address.
pub(super) fn encode(
    (origin, key): (Party, Key),
    state: &[u8],
    holdings: &[Holding],
    layout: &Layout,
    copy: impl Fn(u64, &mut [u8]) -> Result<()>,
) -> Result<Vec<u8>> {
    let contents = holdings.iter().map(|holding| holding.contents.len());
    let lens = layout.regions.iter().map(|region| region.len);
    let bulk = contents.chain(lens).map(|len| len as u64).sum::<u64>() + state.len() as u64;
    check_len(bulk)?;

    let mut out = MAGIC.to_vec();
    VERSION.put(&mut out);
    out.resize(LENGTH.end, 0);
    origin.put(&mut out);
    key.put(&mut out);
    layout.next.put(&mut out);
    put_bytes(state, &mut out);
    (holdings.len() as u32).put(&mut out);
    for holding in holdings {
        holding.name.put(&mut out);
        holding.flags.put(&mut out);
        put_bytes(&holding.contents, &mut out);
    }
    (layout.regions.len() as u32).put(&mut out);
    let room = layout
        .regions
        .iter()
        .map(|region| REGION_LAYOUT + region.len);
    out.reserve_exact(room.sum::<usize>() + CHECKSUM);
    for region in &layout.regions {
        region.addr.put(&mut out);
        region.rights.bits().put(&mut out);
        region.peer.put(&mut out);
        (region.len as u64).put(&mut out);
        let start = out.len();
        out.resize(start + region.len, 0);
        copy(region.addr, &mut out[start..])?;
    }
    Ok(seal(out))
}

fn seal(mut out: Vec<u8>) -> Vec<u8> {
    let len = (out.len() + CHECKSUM) as u64;
    out[LENGTH].copy_from_slice(&len.to_le_bytes());
    crc_fast::crc32_iscsi(&out).put(&mut out);
    out
}

fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    (bytes.len() as u64).put(out);
    out.extend(bytes);
}

fn check_len(len: u64) -> Result<()> {
    match len <= MAX_IMAGE as u64 {
        true => Ok(()),
        false => Err(Error::TooLarge(len)),
    }
}

pub(super) fn decode(bytes: &[u8]) -> Result<Parts> {
    check_len(bytes.len() as u64)?;
    if !bytes.starts_with(MAGIC) {
        return Err(Error::Damaged("it does not start as an image does"));
    }
    let (covered, checksum) = bytes.split_at(bytes.len() - CHECKSUM);
    if covered.get(LENGTH).and_then(u64::decode) != Some(bytes.len() as u64) {
        return Err(Error::Damaged("it is not as long as it says"));
    } else if u32::decode(checksum) != Some(crc_fast::crc32_iscsi(covered)) {
        return Err(Error::Damaged("its checksum is wrong"));
    }
    let mut reader = Reader {
        rest: &covered[LENGTH.end..],
        end: covered.len(),
    };
    let parts = match u32::decode(&covered[MAGIC.len()..LENGTH.start]) {
        Some(VERSION) => reader.parts(),
        Some(later @ VERSION..) => return Err(Error::Version(later)),
        _ => None,
    };
    let parts = parts.filter(|_| reader.rest.is_empty());
    parts.ok_or(Error::Damaged("its fields make no sense"))
}

struct Reader<'a> {
    rest: &'a [u8],
    /// Where `rest` ends in the image.
    end: usize,
}

impl<'a> Reader<'a> {
    fn parts(&mut self) -> Option<Parts> {
        let (origin, key, next) = (self.take()?, self.take()?, self.take()?);
        let state = self.range()?;
        let holdings = (0..self.take::<u32>()?).map(|_| self.holding());
        let holdings = holdings.collect::<Option<_>>()?;
        let regions = (0..self.take::<u32>()?).map(|_| self.region());
        let (regions, memory) = regions.collect::<Option<_>>()?;
        Some(Parts {
            origin,
            key,
            state,
            holdings,
            layout: Layout { regions, next },
            memory,
        })
    }

    fn holding(&mut self) -> Option<Holding> {
        let (name, flags) = (self.take()?, self.take::<Flags>()?);
        let contents = self.bytes().filter(|bytes| bytes.len() <= MAX_CONTENTS)?;
        Some(Holding {
            name,
            flags,
            contents: contents.to_vec(),
        })
    }

    fn region(&mut self) -> Option<(RegionLayout, Range<usize>)> {
        let (addr, rights) = (self.take()?, Rights::from_bits(self.take()?)?);
        let (peer, range) = (self.take()?, self.range()?);
        let len = range.len();
        let region = RegionLayout {
            addr,
            len,
            rights,
            peer,
        };
        Some((region, range))
    }

    fn take<T: Codec>(&mut self) -> Option<T> {
        T::take(&mut self.rest)
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.take::<u64>()?.try_into().ok()?;
        self.rest.split_off(..len)
    }

    /// Where the next run of bytes lies.
    fn range(&mut self) -> Option<Range<usize>> {
        let len = self.bytes()?.len();
        let end = self.end - self.rest.len();
        Some(end - len..end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &[u8] = include_bytes!("../../fixtures/version-1.image");

    /// The fixture with a change, and a length and checksum that suit it.
    fn forged(change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut bytes = FIRST[..FIRST.len() - CHECKSUM].to_vec();
        change(&mut bytes);
        seal(bytes)
    }

    fn is_damaged(bytes: &[u8]) -> bool {
        matches!(decode(bytes), Err(Error::Damaged(_)))
    }

    #[test]
    fn the_first_version_is_still_written_byte_for_byte() {
        let parts = decode(FIRST).unwrap();
        let copy = |addr, into: &mut [u8]| {
            let index = parts
                .layout
                .regions
                .iter()
                .position(|region| region.addr == addr);
            into.copy_from_slice(&FIRST[parts.memory[index.unwrap()].clone()]);
            Ok(())
        };
        let (identity, state) = ((parts.origin, parts.key), &FIRST[parts.state.clone()]);
        let again = encode(identity, state, &parts.holdings, &parts.layout, copy);
        assert_eq!(again.unwrap(), FIRST);
    }

    #[test]
    fn any_flipped_bit_and_any_other_length_is_damage() {
        for bit in 0..FIRST.len() * 8 {
            let mut bytes = FIRST.to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(is_damaged(&bytes), "bit {bit}");
        }
        assert!((0..FIRST.len()).all(|len| is_damaged(&FIRST[..len])));
        assert!(is_damaged(&[FIRST, &[0]].concat()));
    }

    #[test]
    fn a_later_version_is_named() {
        let later = forged(|bytes| bytes[MAGIC.len()] = 2);
        assert!(matches!(decode(&later), Err(Error::Version(2))));
        assert!(is_damaged(&forged(|bytes| bytes[MAGIC.len()] = 0)));
    }

    #[test]
    fn a_good_checksum_does_not_excuse_bad_fields() {
        assert!(is_damaged(&forged(|bytes| bytes.push(0))));
        for at in LENGTH.end..FIRST.len() - CHECKSUM {
            assert!(is_damaged(&forged(|bytes| bytes.truncate(at))), "{at}");
            let bytes = forged(|bytes| bytes[at] = 0xff);
            if let Ok(parts) = decode(&bytes) {
                let mut ranges = parts.memory.into_iter().chain([parts.state]);
                assert!(ranges.all(|range| bytes.get(range).is_some()), "{at}");
            }
        }
    }
}
