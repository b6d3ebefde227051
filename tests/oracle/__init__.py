"""Independent solvers, against which the product is checked. They import nothing of it.

study.py       reads a study file into boxes
mesh.py        graded tensor meshes of Gauss-Lobatto spectral elements, and fields on them
layered.py     the linear response of a stack that varies with depth only
body.py        the equations of any arrangement of boxes, and their steady state with k(T)
projection.py  the linear response of such a body
stepping.py    its response in time, with k(T) and c(T)
drives.py      how one relaxation answers a step, a waveform or settled pulses
slab.py        finite volumes in one dimension
series.py      the double cosine series, summed directly
references.py  writes the files in tests/reference
"""
