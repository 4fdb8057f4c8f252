"""The front end of -tldg_equation, which turns an equation as a paper prints it into the terms of `model.terms`.

    parser         reads the text into a tree, whose leaves may be the operators of `operators`
    calculus       applies the operators, by the chain rule, and collects like terms
    time_terms     finds the terms in time that a named model has too
    fluxes         finds each species' own flux, to which its boundary conditions refer
    terms          puts these into a list of terms, with all that is left over as a formula

Besides, `named` writes the named models in this notation, and `manufactured` derives the data for an exact solution.
"""
