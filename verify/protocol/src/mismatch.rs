use std::fmt;

/// The first step at which Redis and a model disagree.
pub struct Mismatch {
    steps: Vec<String>,
    difference: String,
}

impl Mismatch {
    /// The last of the steps is the one that differs.
    pub(crate) fn new(steps: impl IntoIterator<Item: fmt::Debug>, difference: String) -> Self {
        let steps = steps.into_iter().map(|step| format!("{step:?}")).collect();
        Self { steps, difference }
    }

    /// The step, as text.
    pub fn step(&self) -> String {
        self.steps.last().expect("a mismatch has a step").clone()
    }
}

impl fmt::Debug for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for step in &self.steps {
            writeln!(f, "  {step}")?;
        }
        writeln!(f, "{}", self.difference)
    }
}
