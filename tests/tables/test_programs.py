"""A look-alike of each program's table, with p-values of 0.01 and 0.04. Tests on real ones may have to skip."""

# ruff: noqa: E501
import gzip
import io

import numpy as np
import pytest

from jaxmt import read_table

LOOK_ALIKES = {
    "DESeq2": '"","baseMean","lfcSE","pvalue","padj"\n"a",9,1,0.01,0.02\n"b",0,NA,NA,NA\n"c",7,1,0.04,0.04\n',
    "edgeR": "sampleA\tsampleB\tlogFC\tPValue\tFDR\nt1|i1\tx\ty\t3\t0.01\t0.02\nt2|i1\tx\ty\t1\t0.04\t0.04\n",
    "limma": '"","logFC","t","P.Value","adj.P.Val","B"\n"a",-1,-3,0.01,0.02,1\n"b",1,2,0.04,0.04,-1\n',
    "limma, rewritten": '"logFC" "P.Value" "adj.P.Val" "B"\n"a" -1 0.01 0.02 1\n"b" 1 0.04 0.04 -1\n',
    "Seurat": "p_val,avg_log2FC,pct.1,p_val_adj,cluster,gene\n1.00E-02,1,0.9,0.02,0,A\n4.00E-02,1,0.5,0.08,0,B\n",
    "scanpy": "group,names,scores,logfoldchanges,pvals,pvals_adj\nT cells,A,3,,0.01,0.02\nT cells,B,2,,0.04,0.04\n",
    "PLINK 1": " CHR  SNP  NMISS  T     P \ns1|2    .  32  3  0.01 \ns1|2  .  0  NA  NA \ns2|9    .  30  2  0.04 \n",
    "PLINK 1, covariates": " SNP  TEST  OR  P \n r1  ADD  2  0.01\n r1  AGE  1  1e-9\n r2  ADD  2  0.04\n r2  AGE  1  0.2\n",
    "PLINK 2": "#CHROM\tID\tTEST\tP\tERRCODE\n1\ta\tADD\t0.01\t.\n1\tb\tADD\tNA\tCONST\n1\tc\tADD\t0.04\t.\n",
    "REGENIE": "CHROM ID TEST CHISQ LOG10P EXTRA\n1 1 ADD 6.6 2 NA\n1 2 ADD 4.2 1.39794 NA\n",
    "EPACTS": gzip.compress(b"#CHROM\tGENOCNT\tPVALUE\tR2\n1\t9/2/0\t0.01\t1\n1\t9/0/0\tNA\tNA\n1\t8/3/0\t0.04\t1\n"),
    "DAVID": "Term\t%\tPValue\tGenes\tBonferroni\tBenjamini\tFDR\nGO:1~a\t3\t1.0E-2\tA, B\t0.0199\t0.02\t0.02\n"
    "GO:2~b\t2\t4.0E-2\tC, D\t0.0784\t0.04\t0.04\n",
    "GSEA": "NAME\tGS<br> link\tNOM p-val\tFDR q-val\tFWER p-val\t\nA%B\tA\t0.01\t0.02\t0.02\t\nC%D\tC\t0.04\t0.04\t0.08\t\n",
    "HOMER": "Motif Name\tP-value\tLog P-value\tq-value (Benjamini)\t% of Targets\na/b\t1e-2\t-4.60517e+00\t0.02\t25.00%\n"
    "c/d\t1e-1\t-3.218876e+00\t0.04\t5.00%\n",
    "Perseus": "Gene\tWelch's T-test significant\t-Log Welch's T-test p-value A_B\tWelch's T-test q-value A_B\n"
    "a\t+\t2\t0.02\nb\t\t1.39794\t0.04\n",
}  # fmt: skip


@pytest.mark.parametrize("content", LOOK_ALIKES.values(), ids=LOOK_ALIKES)
def test_the_raw_p_values_are_found(content):
    table = read_table(io.BytesIO(content if isinstance(content, bytes) else content.encode()))
    present = table.values[~np.isnan(table.values)]
    plain = {"p": present, "log": np.exp(present), "neglog10": 10.0**-present}[table.scale]
    np.testing.assert_allclose(plain, [0.01, 0.04], 1e-5)
