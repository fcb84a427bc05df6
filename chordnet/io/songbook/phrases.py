"""The words that sheets use about themselves, in the languages that most sheets are in.

Each constant is a piece of a regular expression, to be matched without regard to case.
"""

from __future__ import annotations


def _any_of(*groups: str) -> str:
    """The alternatives in a group are separated by commas."""
    return "(?:" + "|".join(phrase.strip() for group in groups for phrase in group.split(",")) + ")"


# Where one name begins another, the longer comes first.
SECTION = _any_of(
    # English
    "intro(?:duction|dução|ducao|ducci[oó]n|duzione)?, vers[oe]?, (?:pre|post)[- ]?(?:chorus|refrain), chorus, refrain",
    "bridge, outro, solo, interlude, instrumental, break(?:down)?, coda, ending, tag, hook, middle (?:8|eight)",
    "turnaround, riff, section, pick-up, vamp",
    # Portuguese, Spanish, Italian and French
    "pr[eé][- ]?(?:refr[aã]o|coro|estribillo), refr[aã]o, reff?, estribillo, coro, estrof[ae], puente, ponte?",
    "interl[uú]dio, intermedio, parte?, final(?! (?:chorus|verse)), ritornello, rit(?=\\.?:), strofa, couplet",
    # German, Dutch, the Nordic languages, Polish and Czech
    "strophe, vorspiel, zwischenspiel, nachspiel, refrein, refr[aä]ng, refr[eé]n, zwrotka, wstęp, sloka",
    # Russian and Ukrainian
    "вступление, вступ, интро, куплет, (?:пред|пре-?)?припев, приспів, проигрыш, програш, переход, бридж, соло, кода",
    "концовка, окончание, аутро",
    # Japanese, Chinese and Korean
    "イントロ, [A-D]メロ, 大?サビ, 間奏, 前奏, 後奏, アウトロ, エンディング, 主歌, 副歌, 间奏, 尾奏, 전주, 간주, 후렴",
)

SECTION_ADJECTIVE = _any_of(
    r"\d\w?\w?\.?, first, second, third, last, final, guitar, piano, bass",
    "primeira, segunda, terceira, quarta, primera, tercera",
)

AGAIN = _any_of("repeat, back to, play, repete, repetir, repite, повтор")

KEY = _any_of(
    "key, tom, tono, tonalidade?, tonalit[àéa], tonart, toonsoort, tonacja, tónina, тональность, тональність",
    "キー, 原曲キー, 调, 原调",
)

TUNING = _any_of(
    "tuning, tuned?, afina[cç][aã]o, afinaci[oó]n, accordatura, accordage, stimmung, stemming, strój, ladění",
    "строй, стрій, настройка, チューニング, 调弦",
)

CHORD_LIST = _any_of(
    "chords?(?: used| needed| list)?, acordes(?: usados| utilizados)?, accordi, accords, akkorde, akkoorden, akordy",
    "аккорды, акорди, (?:使用)?コード",
)

# What else a header may be about. Its value is never music, though it may look like it: "Artist: AC/DC".
CREDIT = _any_of(
    "title, subtitle, artist, album, author, composer, by, (?:tabbed|transcribed|written|words|music) by, year",
    "copyright, ccli, tempo, time, metre, meter, bpm, difficulty, flow, notes?, range, strum\\w*(?: pattern)?",
    "t[ií]tulo, artista, [aá]lbum, autor, compositor, composi[cç][aã]o, ritmo, rasgueo, batida, titel, titre, titolo",
    "автор, исполнитель, название, альбом, слова, музыка, темп, бой, перебор, 作詞, 作曲, 歌",
)

CAPO = _any_of(
    "capo(?:traste|dastre|dastro|tasto|daster)?, kapo(?:daster|dastr)?, cejill[ao], transporte(?= en| ?:| ?\\d)",
    "кап[оа](?:дастр\\w*)?, カポ(?:タスト)?, 变调夹, 變調夾, 카포",
)

NO = _any_of("no, none, not, without, sem, sin, senza, sans, ohne, kein, geen, bez, без, нет, なし, 無し")

# The words that a plain statement of a capo has, besides its fret.
CAPO_FILLER = _any_of(
    "on, at, in, the, fret, fr, with, use, put, place, a, na, no, em, com, casa, en, el, la, con, traste, casilla",
    "espacio, al, sul, tasto, case, sur, au, à, frette, im, auf, dem, den, bund, op, progu, pražci, на, лад[уеі]?",
    "n[uú]mero, n?[ºª°], поставьте, ставим, フレット, 品, 프렛",
)

# The frets from the first on, as words.
ORDINALS = (
    _any_of("i, first, one, primer[oa]?, primeir[oa], prim[oa], premi[eè]re?, erste[mnr]?, перв\\w+"),
    _any_of("ii, second[oae]?, two, segund[oa], deuxi[eè]me, zweite[mnr]?, втор\\w+"),
    _any_of("iii, third, three, tercer[oa]?, terceir[oa], terz[oa], troisi[eè]me, dritte[mnr]?, трет\\w+"),
    _any_of("iv, fourth, four, [cq]uart[oa], quatri[eè]me, vierte[mnr]?, четв[её]рт\\w+"),
    _any_of("v, fifth, five, quint[oa], cinqui[eè]me, fünfte[mnr]?, пят\\w+"),
    _any_of("vi, sixth, six, se[xs]t[oa], sixi[eè]me, sechste[mnr]?, шест\\w+"),
    _any_of("vii, seventh, seven, s[eé]p?t?tim[oa], septi[eè]me, siebte[mnr]?, седьм\\w+"),
    _any_of("viii, eighth, octav[oa], oitav[oa], ottav[oa], восьм\\w+"),
    _any_of("ix, ninth, noven[oa], non[oa], девят\\w+"),
    _any_of("x, tenth"),
    _any_of("xi"),
    _any_of("xii"),
)

TUNED_DOWN = _any_of(
    "(?:half|whole|full|1/2|½|one|1)[- ](?:a )?(?:step|tone) (?:down|lower), down (?:a |one )?(?:half|whole|full|1/2)",
    "(?:meio|1/2|um) tom abaixo, (?:medio|1/2|un) tono (?:m[aá]s )?a?bajo",
    "halbton tiefer, (?:пол)?тона? ниже, [半全]音下げ",
)

TIMES = _any_of("times, veces, vezes, volte, fois, mal, keer, razy, раза?, рази, р\\.?, 回")
TWICE = _any_of("twice, bis, дважды")

# What a player is told to do, beside the chords. These words need no warning.
INSTRUCTION = _any_of(
    "riff, fill, hold, stop, break, muted?, let, ring, strum, once, fade, out, pause, end, repeat, rit"
)

PORTUGUESE = _any_of(r"tom\W*:, afina[cç][aã]o, capotraste na, refr[aã]o, (?:primeira|terceira) parte, introdução")
