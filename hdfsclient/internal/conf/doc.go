// Package conf reads core-site.xml and hdfs-site.xml as Hadoop does: with XInclude, final properties and
// ${variables}. The reader of colinmarc/hdfs passes over all three in silence, so only its type is used here.
package conf
