"""Tables in, figures and pages out. The way in is `Sweep.plot`, `d2p2 dashboard` or `d2p2 serve`."""
