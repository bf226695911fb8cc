//! A fuzzer's input, read as choices. Past its end every byte is zero.

pub(crate) struct Script<'a>(pub &'a [u8]);

impl<'a> Script<'a> {
    /// The next step, of `kinds` that there are.
    pub fn step(&mut self, kinds: u8) -> Option<u8> {
        (!self.0.is_empty()).then(|| self.byte() % kinds)
    }

    pub fn byte(&mut self) -> u8 {
        self.array::<1>()[0]
    }

    pub fn flip(&mut self) -> bool {
        self.byte() % 2 == 1
    }

    pub fn below(&mut self, limit: usize) -> usize {
        match limit {
            ..=256 => usize::from(self.byte()) % limit,
            _ => self.word() as usize % limit,
        }
    }

    pub fn word(&mut self) -> u32 {
        u32::from_le_bytes(self.array())
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// `usual`, or something near one of `edges`, or any number at all.
    pub fn vary(&mut self, usual: u64, edges: &[u64]) -> u64 {
        match self.byte() % 8 {
            0..5 => usual,
            5 => u64::from_le_bytes(self.array()),
            _ => {
                let edge = self.pick(edges);
                edge.wrapping_add_signed(self.byte().cast_signed().into())
            }
        }
    }

    /// Up to 255 bytes as they are.
    pub fn bytes(&mut self) -> &'a [u8] {
        let len = self.byte();
        self.take(len.into())
    }

    fn array<const N: usize>(&mut self) -> [u8; N] {
        let bytes = self.take(N);
        std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0))
    }

    fn take(&mut self, len: usize) -> &'a [u8] {
        let taken;
        (taken, self.0) = self.0.split_at(len.min(self.0.len()));
        taken
    }
}
