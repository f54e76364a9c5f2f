"""Give our permutation to CHOLMOD, and confirm the predicted fill."""

import scipy.sparse as sp
from sksparse import cholmod

import treekkt

kkt = treekkt.build_kkt(treekkt.generate("portfolio", [6, 6, 6]))
p = treekkt.order(kkt).permutation

# scikit-sparse has no argument for a permutation, so it gets the permuted matrix. LDL' needs the simplicial mode.
permuted = sp.csc_matrix(kkt.matrix[p][:, p])
if hasattr(cholmod, "ldl_factor"):  # From version 0.5 on.
    lower = cholmod.ldl_factor(permuted, order="natural", supernodal_mode="simplicial").factor
else:
    lower = cholmod.cholesky(permuted, mode="simplicial", ordering_method="natural").LD()

found, predicted = lower.nnz - p.size, treekkt.count_fill(kkt, p).nnz
print(f"CHOLMOD has {found:,} entries below the diagonal; we predicted {predicted:,}")
assert found == predicted
