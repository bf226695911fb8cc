//! ZBUF_PACK24 and ZBUF_PACK: a pixel is stored if its depth is at least the one in place.
//!
//! Pixels go in groups, which the compiler compares in vector registers. A group in which all
//! win or all lose, as most do, takes no work for each pixel. A hidden pixel is never written.

use mbcf_proto::Fault;
use mbcf_proto::layout::Rights;
use mbcf_shm::wake::Events;
use mbcf_shm::{Source, Span};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Call, Outcome};

/// The pixels merged at a time, whose 32-bit depths fill a cache line.
const GROUP: usize = 16;

/// Pairs of a 32-bit depth and a 32-bit colour.
pub(super) fn pack24<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    merge(call, |[depth, colour]: [u32; 2]| (depth, colour))
}

/// Words with the depth in the low 24 bits and the colour in the top 8.
pub(super) fn pack<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    merge(call, |pixel: u32| {
        (pixel & 0x00ff_ffff, (pixel >> 24) as u8)
    })
}

#[inline]
fn merge<'a, P, C>(call: &Call<'a>, unpack: impl Fn(P) -> (u32, C)) -> Result<Outcome<'a>, Fault>
where
    P: FromBytes + Copy,
    C: IntoBytes + Immutable + Copy,
{
    call.check_units(size_of::<P>() as u64)?;
    let (request, pixel) = (call.request, size_of::<P>());
    let buffer = |addr, width: usize| {
        let len = request.len / pixel as u64 * width as u64;
        let whole = call.exported(addr, len, Rights::WRITE)?;
        Ok(whole.split(request.offset as usize / pixel * width).1)
    };
    let picture = Picture {
        pixels: call.data,
        colours: buffer(request.addr, size_of::<C>())?,
        depths: buffer(request.addr2, size_of::<u32>())?,
    };
    let (mut at, mut all_won) = (0, true);
    while let Some(won) = picture.merge::<GROUP, _, _>(at, &unpack) {
        (at, all_won) = (at + GROUP, all_won && won);
    }
    while let Some(won) = picture.merge::<1, _, _>(at, &unpack) {
        (at, all_won) = (at + 1, all_won && won);
    }
    Ok(Outcome::new(if all_won { 1 } else { 2 }, Events::WRITE))
}

struct Picture<'a> {
    pixels: Source<'a>,
    colours: Span<'a>,
    depths: Span<'a>,
}

impl Picture<'_> {
    /// Merges `N` pixels from number `at`. Returns whether all won, or `None` at the end.
    #[inline]
    fn merge<const N: usize, P, C>(&self, at: usize, unpack: impl Fn(P) -> (u32, C)) -> Option<bool>
    where
        P: FromBytes + Copy,
        C: IntoBytes + Immutable + Copy,
    {
        let pixels: [P; N] = self.pixels.value(at * size_of::<P>())?;
        let old: [u32; N] = self.depths.source().value(at * 4)?;
        let depths = pixels.map(|pixel| unpack(pixel).0);
        let colours = pixels.map(|pixel| unpack(pixel).1);
        let winners: u32 = (0..N).map(|i| u32::from(depths[i] >= old[i])).sum();
        if winners == N as u32 {
            self.colours.put(at * size_of::<C>(), &colours)?;
            self.depths.put(at * 4, &depths)?;
        } else if winners > 0 {
            for i in (0..N).filter(|i| depths[*i] >= old[*i]) {
                self.colours.put((at + i) * size_of::<C>(), &colours[i])?;
                self.depths.put((at + i) * 4, &depths[i])?;
            }
        }
        Some(winners == N as u32)
    }
}
