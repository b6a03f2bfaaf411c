"""A parallel LU for matrices with small interfaces between the ranks.

An unknown is *interior* if only its owner's equations use it; the others are the *interface*. A rank has all of an
interior column, so it pivots among all of its equations, as a serial LU would. No square block has to be regular, and
a zero pivot means that the whole matrix is singular. The equations that are left over make the Schur complement.
"""
