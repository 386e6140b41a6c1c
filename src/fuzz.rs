//! Seeded variations of a valid input, for the tests of parsers.

const PIECES: [&str; 24] = [
    "\"", "'", "\\", "(", ")", "[", "]", "{", "}", ",", ":", ".", "-", "--", " ", "0", "e9",
    "null", "é", "İ", "🙂", "\n", "\\u", "\\ud83d",
];

/// Set `FUZZ_SEED` for other variations than the usual ones.
pub(crate) fn mutations(valid: &str, count: usize) -> impl Iterator<Item = String> {
    let seed = std::env::var("FUZZ_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    let mutate = move |_| {
        let mut text: Vec<char> = valid.chars().collect();
        for _ in 0..random.usize(1..4) {
            let [at, from] = [(); 2].map(|()| random.usize(..=text.len()));
            let [end, to] = [at, from].map(|start| text.len().min(start + random.usize(..12)));
            let (replaced, piece) = match random.u8(..3) {
                0 => (at..end, Vec::new()),
                1 => (at..at, text[from..to].to_vec()),
                _ => (
                    at..at,
                    PIECES[random.usize(..PIECES.len())].chars().collect(),
                ),
            };
            text.splice(replaced, piece);
        }
        text.into_iter().collect()
    };
    (0..count).map(mutate)
}
