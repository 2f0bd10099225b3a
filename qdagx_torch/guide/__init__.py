"""Which way the arrows point: node scores, the sampler of orders, and how sure each arrow is."""
