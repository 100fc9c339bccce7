import {
  application,
  command,
  context,
  continueWith,
  multicast,
  prefix,
  range,
  type Reduced,
  table,
} from 'byzgrove'

export interface Post {
  readonly author: string
  readonly at: number
  readonly topic: string
}

export interface Page {
  readonly posts: Post[]
  /** Other authors who write on the topic of the newest post. */
  readonly recommended: string[]
}

export const newestFirst = (parts: Post[][]): Post[] =>
  parts.flat().sort((a, b) => b.at - a.at || (a.author < b.author ? -1 : 1))

@application({ name: 'social', version: 1 })
export default class Social {
  posts = table<Post>('posts')

  @command({ writes: (author) => [prefix(author)] })
  post(author: string, topic: string): void {
    const count = [...this.posts.entries(prefix(author))].length
    this.posts.set([author, count], { author, topic, at: context().now })
  }

  /** Merges the friends' posts in time order, and then asks every partition whom else to read. */
  @multicast({
    reads: (friends) => friends.map((friend) => prefix(friend)),
    reduce: newestFirst,
    callsOut: true,
    finish: (posts): Page => continueWith(Social.prototype.recommend, posts),
  })
  timeline(_friends: string[]): Reduced<Post[], Page> {
    return Array.from(this.posts.entries(), ([, post]) => post)
  }

  @multicast({
    reads: () => [range()],
    reduce: (pages) => ({
      posts: pages[0]!.posts,
      recommended: pages.flatMap((page) => page.recommended).sort(),
    }),
  })
  recommend(posts: Post[]): Page {
    const onTopic = [...this.posts.entries()].flatMap(([, post]) =>
      post.topic === posts[0]?.topic ? post.author : [],
    )
    return {
      posts,
      recommended: [...new Set(onTopic)].filter((author) => !posts.some((post) => post.author === author)),
    }
  }
}
