"""The works that reports cite, under the names by which the text cites them."""

import re

REFERENCES = {
    "Baillargeon and Rivest 2007": "Baillargeon, S. and Rivest, L.-P. (2007). The Rcapture "
    "package: loglinear models for capture-recapture in R. Journal of Statistical Software 19(5).",
    "Bonner and Schwarz 2011": "Bonner, S. J. and Schwarz, C. J. (2011). Smoothing population size "
    "estimates for time-stratified mark-recapture experiments using Bayesian P-splines. "
    "Biometrics 67, 1498-1507.",
    "Chao 1987": "Chao, A. (1987). Estimating the population size for capture-recapture data with "
    "unequal catchability. Biometrics 43, 783-791.",
    "Cormack 1964": "Cormack, R. M. (1964). Estimates of survival from the sighting of marked "
    "animals. Biometrika 51, 429-438.",
    "Cormack 1989": "Cormack, R. M. (1989). Loglinear models for capture-recapture. Biometrics 45, "
    "395-413.",
    "Cowen et al. 2014": "Cowen, L. L. E., Besbeas, P., Morgan, B. J. T. and Schwarz, C. J. "
    "(2014). A comparison of abundance estimates from extended batch-marking and Jolly-Seber-type "
    "experiments. Ecology and Evolution 4, 210-218. doi:10.1002/ece3.899",
    "Darroch 1958": "Darroch, J. N. (1958). The multiple-recapture census. I. Estimation of a "
    "closed population. Biometrika 45, 343-359.",
    "Huggins and Chao 2002": "Huggins, R. M. and Chao, A. (2002). Asymptotic properties of an "
    "optimal estimating function approach to the analysis of mark recapture data. Communications "
    "in Statistics - Theory and Methods 31, 575-595. doi:10.1081/STA-120003135",
    "Huggins et al. 2010": "Huggins, R., Wang, Y. and Kearns, J. (2010). Analysis of an extended "
    "batch marking experiment using estimating equations. Journal of Agricultural, Biological, "
    "and Environmental Statistics 15, 279-289.",
    "Jolly 1965": "Jolly, G. M. (1965). Explicit estimates from capture-recapture data with both "
    "death and immigration - stochastic model. Biometrika 52, 225-247.",
    "Kendall et al. 1995": "Kendall, W. L., Pollock, K. H. and Brownie, C. (1995). A "
    "likelihood-based approach to capture-recapture estimation of demographic parameters under "
    "the robust design. Biometrics 51, 293-308.",
    "Lebreton et al. 1992": "Lebreton, J.-D., Burnham, K. P., Clobert, J. and Anderson, D. R. "
    "(1992). Modeling survival and testing biological hypotheses using marked animals: a unified "
    "approach with case studies. Ecological Monographs 62, 67-118.",
    "Otis et al. 1978": "Otis, D. L., Burnham, K. P., White, G. C. and Anderson, D. R. (1978). "
    "Statistical inference from capture data on closed animal populations. Wildlife Monographs 62.",
    "Pollock 1982": "Pollock, K. H. (1982). A capture-recapture design robust to unequal "
    "probability of capture. Journal of Wildlife Management 46, 752-757.",
    "Rivest and Daigle 2004": "Rivest, L.-P. and Daigle, G. (2004). Loglinear models for the "
    "robust design in mark-recapture experiments. Biometrics 60, 100-107.",
    "Rivest and Lévesque 2001": "Rivest, L.-P. and Lévesque, T. (2001). Improved loglinear model "
    "estimators of abundance in capture-recapture experiments. The Canadian Journal of Statistics "
    "29, 555-572.",
    "Schnabel 1938": "Schnabel, Z. E. (1938). The estimation of the total fish population of a "
    "lake. American Mathematical Monthly 45, 348-352.",
    "Schumacher and Eschmeyer 1943": "Schumacher, F. X. and Eschmeyer, R. W. (1943). The "
    "estimation of fish populations in lakes and ponds. Journal of the Tennessee Academy of "
    "Science 18, 228-249.",
    "Schwarz and Arnason 1996": "Schwarz, C. J. and Arnason, A. N. (1996). A general methodology "
    "for the analysis of capture-recapture experiments in open populations. "
    "Biometrics 52, 860-873.",
    "Seber 1965": "Seber, G. A. F. (1965). A note on the multiple-recapture census. Biometrika 52, "
    "249-259.",
    "Wood 2017": "Wood, S. N. (2017). Generalized Additive Models: An Introduction with R, second "
    "edition. Chapman and Hall/CRC.",
    "Wood and Fasiolo 2017": "Wood, S. N. and Fasiolo, M. (2017). A generalized Fellner-Schall "
    "method for smoothing parameter optimization with application to Tweedie location, scale and "
    "shape models. Biometrics 73, 1071-1081.",
    "Wood et al. 2016": "Wood, S. N., Pya, N. and Säfken, B. (2016). Smoothing parameter and model "
    "selection for general smooth models. Journal of the American Statistical Association 111, "
    "1548-1575.",
    "Yauck 2019": "Yauck, M. (2019). Estimation de la taille de la population dans les expériences "
    "de capture-recapture. PhD thesis, Université Laval, Québec.",
}


def cited(text: str) -> list[str]:
    """The references that ``text`` cites, as ``Name 1965`` or ``Name (1965)``, in order of name."""
    plain = re.sub(r"\((?=\d{4})", "", text)
    return [reference for name, reference in REFERENCES.items() if name in plain]
