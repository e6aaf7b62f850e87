"""What is known about the tables of particular programs. Data only: to support another, add an entry.

Names of columns are written as their words, in lower case, joined by single spaces.
"""

from typing import NamedTuple


class Logarithm(NamedTuple):
    """A column whose name alone does not give its scale."""

    tool: str
    name: str  # a regular expression for the name as it is written, in any case
    scale: str
    beside: tuple[str, ...] = ()  # one of these columns must be there too


LOGARITHMS = (
    Logarithm("the GWAS Catalog", r"p.?value.mlog", "neglog10"),
    Logarithm("GWAS-VCF", r"(?:.+:)?LP", "neglog10", ("format", "es")),
    Logarithm("HOMER", r"log ?p.?(?:value)?", "log", ("motif name", "consensus", "term id", "genes in term")),
    Logarithm("METAL", r"log\(p\)", "log10", ("marker name", "direction")),
    Logarithm("Perseus", r"(?:N: )?'?[-−]log[ _](?!10|2|e\b|\()(?:.+[ _])?p.value.*", "neglog10"),
    Logarithm("Perseus", r"(?:N: )?'?[-−]log\(p.value\)", "neglog10", ("difference", "n difference")),
)

# Words in the names of tests of something else, which GWAS programs print beside the main one.
# SAIGE's p.value.NA is its first draft.
SIDE_TESTS = frozenset({"het", "hwe", "na"})

# Words in the names of adjusted p-values.
ADJUSTED = (
    r"(?<!un)(?:adj|corrected)|fdr|fwe|bonf|holm|sidak|hochberg|hommel|benjamini"
    r"|\b(?:q|qvals?|qvalues?|bh|by|p?corr)\b"
)

# Estimates and statistics, which depend on the data as the p-values do.
EFFECTS = r"(?:avg )?log ?2? ?(?:fc|fold ?changes?)|fold change|beta|estimate|n?es|[tz](?: stat)?|stat|statistic|chisq"

# Rows that describe the columns start so: Perseus, QIIME 2, Markdown's fences.
DESCRIPTIONS = ("#!", "#q2:", "```", "~~~")

# PLINK and REGENIE write a row for each term of the model, and name it in this column.
TERM_COLUMN = "test"
VARIANT_COLUMNS = frozenset({"snp", "id", "rsid", "chr", "chrom", "bp", "pos", "a1"})
MAIN_TERMS = ("ADD", "DOM", "REC", "HET")
# Terms that test the variant. Any other is a covariate.
VARIANT_TERMS = r"(?:ADD|DOM|REC|HET|HOM|DOMDEV)(?:[-_x].*)?|(?:GENO|USER)_\d+DF|GENO|TREND|ALLELIC|GENE_P.*"

# R's broom, statsmodels and MaAsLin do the same, but nothing says which term matters.
OTHER_TERM_COLUMNS = frozenset({"term", "variable", "covariate", "predictor", "coef", "coefficient", "metadata"})
INTERCEPTS = frozenset({"(intercept)", "intercept", "const", "_cons"})

# Seurat, scanpy, clusterProfiler and muscat put several families in one table, and tell them apart by such a column.
GROUP_COLUMNS = frozenset({"cluster", "cluster id", "group", "contrast", "comparison", "cell type", "celltype"})

# GWAS-VCF keeps -log10 p under this key, in a column for each study.
VCF_KEY = "LP"

GEO_LINE = r'"?!(?:series|sample|platform|dataset|subset|database)_'  # in any case, above and below the table
SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average")


class OtherFormat(NamedTuple):
    """A format that is no table, known by its first bytes."""

    start: bytes  # a regular expression
    name: str
    remedy: str


_AS_CSV = "export it as CSV or Parquet"
OTHER_FORMATS = (
    OtherFormat(
        rb"\x89HDF\r\n",
        "HDF5, as .h5ad and .loom are",
        "in Python, pass anndata.read_h5ad(path) to jaxmt.resample; or export a table as CSV",
    ),
    OtherFormat(
        rb"%%MatrixMarket",
        "Matrix Market",
        "in Python, pass scipy.io.mmread(path).T to jaxmt.resample; or export a table as CSV",
    ),
    OtherFormat(
        rb"(?:\xef\xbb\xbf)?\d+[ \t]+\d+[ \t]+1[ \t]*[\r\n]+#|#numeric\s",
        "GSEA's .cls, which names no samples",
        "give a sheet with a row for each sample: its name and its group",
    ),
    OtherFormat(rb"(?:RDX[23]\n)?X\n\0\0\0", "R's .rds or .RData", "export it with write.csv"),
    OtherFormat(rb"\x93NUMPY", "NumPy's .npy", "in Python, pass numpy.load(path) to jaxmt"),
    OtherFormat(rb"\$FL[23]@", "SPSS's .sav", _AS_CSV),
    OtherFormat(
        rb"HEADER RECORD\*{7}LIB|\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
        "SAS's .xpt or .sas7bdat",
        "in Python, pass pandas.read_sas(path) to jaxmt; or export it as CSV",
    ),
    OtherFormat(rb"<stata_dta>", "Stata's .dta", _AS_CSV),
    OtherFormat(rb"MATLAB \d", "MATLAB's .mat", _AS_CSV),
)
# MaxQuant marks the rows that are no proteins of the sample with a + in these columns.
FLAG_COLUMNS = frozenset({"reverse", "decoy", "contaminant", "potential contaminant", "only identified by site"})
# A column that says whose each sample is, and one that only divides the groups further.
SUBJECTS = (
    r"id|(?:subj|subject|patient|participant|donor|individual|person|volunteer|animal|mouse|rat|litter|family|cluster"
    r"|school|clinic|village|user)(?: ?(?:id|no|nr|number|code|name))?"
)
SUBGROUPS = r".*(?:group|condition|treatment|class|type|stage|grade|dose|time|arm|diagnosis|status).*"
