"""A formula's text stays text."""

import pytest
from support.formulas import fixed

from jaxslopes import InputError


@pytest.mark.parametrize(
    "text",
    [
        "open('{path}', 'w')",
        "I(__import__('pathlib').Path('{path}').touch())",
        "I(x.to_csv('{path}'))",
        "I((x).to_csv('{path}'))",
        "np.save('{path}', x)",
        "{{x.to_csv('{path}')}}",
        "I([open('{path}', 'w') for x in x])",
        'I(f\'{{open("{path}", "w")}}\')',
        "log(x, out=z)",
    ],
)
def test_text_cannot_run_code(text, tmp_path):
    with pytest.raises(InputError):
        fixed(text.format(path=tmp_path / "made"))
    assert not list(tmp_path.iterdir())
