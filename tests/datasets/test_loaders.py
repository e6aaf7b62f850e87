from collections import Counter

import jaxmt


def test_the_data_have_their_published_sizes():
    golub = jaxmt.datasets.golub()
    assert golub.x.shape == (38, 3051)
    assert sorted(Counter(golub.groups.tolist()).values()) == [11, 27]
    assert (jaxmt.datasets.hedenfalk().size, jaxmt.datasets.bh1995().size) == (3170, 15)
