"""Maximum kappa of subjects 1 to 9 in Ang, Chin, Wang, Guan and Zhang (2012).

"Filter bank common spatial pattern algorithm on BCI Competition IV Datasets 2a and 2b",
Frontiers in Neuroscience 6:39.
"""

_TABLE_1 = {
    "CSP": (0.644, 0.423, 0.797, 0.365, 0.215, 0.280, 0.626, 0.774, 0.719),
    "DC": (0.728, 0.417, 0.805, 0.436, 0.618, 0.309, 0.831, 0.697, 0.680),
    "PW": (0.778, 0.446, 0.858, 0.469, 0.628, 0.325, 0.852, 0.789, 0.776),
    "OVR": (0.769, 0.475, 0.834, 0.484, 0.601, 0.347, 0.862, 0.807, 0.788),
}
_TABLE_2 = {
    "CSP": (0.556, 0.310, 0.704, 0.444, 0.222, 0.199, 0.606, 0.759, 0.722),
    "DC": (0.708, 0.370, 0.657, 0.472, 0.407, 0.264, 0.727, 0.579, 0.495),
    "PW": (0.782, 0.407, 0.755, 0.528, 0.417, 0.185, 0.796, 0.741, 0.537),
    "OVR": (0.676, 0.417, 0.745, 0.481, 0.398, 0.273, 0.773, 0.755, 0.606),
}
_TABLE_3_ALL_SESSIONS = {
    "MIBIF": (0.492, 0.223, 0.223, 0.896, 0.685, 0.491, 0.430, 0.438, 0.558),
    "MIRSR": (0.546, 0.208, 0.244, 0.888, 0.692, 0.534, 0.409, 0.413, 0.583),
}
_TABLE_3_CHOSEN_SESSIONS = {
    "CSP": (0.524, 0.190, 0.246, 0.988, 0.759, 0.491, 0.703, 0.758, 0.793),
    "MIRSR": (0.627, 0.208, 0.244, 0.988, 0.765, 0.650, 0.729, 0.761, 0.764),
}
_TABLE_4 = {
    "CSP": (0.319, 0.229, 0.125, 0.925, 0.525, 0.500, 0.544, 0.856, 0.656),
    "MIBIF": (0.356, 0.171, 0.169, 0.963, 0.850, 0.594, 0.556, 0.856, 0.750),
    "MIRSR": (0.400, 0.207, 0.219, 0.950, 0.856, 0.613, 0.550, 0.850, 0.744),
}

# By cohort and protocol.
TABLES = {
    ("official-2a", "10x10"): _TABLE_1,
    ("official-2a", "later"): _TABLE_2,
    ("graz-2b", "10x10"): _TABLE_3_ALL_SESSIONS,
    ("graz-2b-paper", "10x10"): _TABLE_3_CHOSEN_SESSIONS,
    ("official-2b", "10x10"): _TABLE_3_CHOSEN_SESSIONS,
    ("graz-2b-paper", "later"): _TABLE_4,
    ("official-2b", "later"): _TABLE_4,
}


def sessions_2b(subject: int) -> tuple[int, ...]:
    """The training sessions that the paper's search chose."""
    return {1: (1, 3), 2: (1, 2, 3), 3: (1, 2, 3)}.get(subject, (3,))
