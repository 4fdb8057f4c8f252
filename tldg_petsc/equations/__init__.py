"""The front end of -tldg_equation, which turns an equation as a paper prints it into the terms of `model.terms`.

    parser         reads the text into a tree, whose leaves may be the operators of `operators`
    kernels        gives each operator in time its kernel
    calculus       applies the operators, and collects like terms by the algebra of `sums`
    normal_form    gives the equation its sign, and integrates it if that removes a kernel from the flux
    checks         refuses a system whose solution is not determined
    time_terms     finds the terms in time that a named model has too
    fluxes         finds each species' own flux, to which its boundary conditions refer
    boundaries     decides what every other term of a flux does at each boundary
    formulas       turns all that is left over into a `Formula`
    terms          puts these parts into a list of terms

Besides, `named` writes the named models in this notation, and `manufactured` derives the data for an exact solution.
"""
