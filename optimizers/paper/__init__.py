"""The paper's methods: Algorithm 1, its steps, the SDR route and the five baselines."""
