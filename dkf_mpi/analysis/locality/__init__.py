"""How far information reaches: in theory (Arbelaiz, Bamieh, Hosoi and Jadbabaie), and on a filter case."""
